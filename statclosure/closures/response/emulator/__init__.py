"""The response of any system, learned from its runs alone."""
