"""Bases and scores: arrays in, arrays out."""
