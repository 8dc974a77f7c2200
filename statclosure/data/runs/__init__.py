"""Runs of any system under histories of its controls: what the emulator learns from."""
