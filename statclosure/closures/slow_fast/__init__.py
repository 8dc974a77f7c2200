"""The balance equation, driven by stochastic Stuart-Landau oscillators."""
