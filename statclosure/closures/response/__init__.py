"""The statistical-stochastic closure of Qi and Harlim (2023)."""
