"""Response statistics of a system with equations: scenarios, Monte Carlo and DataModules."""
