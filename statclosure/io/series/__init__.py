"""Reading a time series from a file, whatever its format and layout."""
