"""Multilayer stochastic models, by empirical model reduction (Kondrashov, Chekroun and Ghil)."""
