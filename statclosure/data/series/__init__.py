"""Observed series and fields, for multilayer models."""
