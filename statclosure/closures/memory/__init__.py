"""A manifold closure with a multilayer model of what it leaves out. It needs both families."""
