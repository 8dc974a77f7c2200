"""Whole runs of a system, for the closures that run freely."""
