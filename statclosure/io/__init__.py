"""Bytes to Datasets and back: text, netCDF and other formats, and results."""
