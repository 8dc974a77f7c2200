"""The one parser of text tables: lines, layout, headings, body, and then numbers or times."""
