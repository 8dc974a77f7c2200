"""The HTML page, and the figures that belong to no family."""
