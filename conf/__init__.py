"""Hydra configuration groups; the wheel installs them as `statclosure.conf`."""
