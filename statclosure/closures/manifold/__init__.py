"""Optimal parameterizing manifolds (Chekroun, Liu and McWilliams)."""
