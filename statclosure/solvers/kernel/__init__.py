"""The compiled path: fixed steps for a CPU, written out for each system."""
