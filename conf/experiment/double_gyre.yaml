# @package _global_
# The wind-driven ocean past its pitchfork, closed on one mode (van den Pol).
defaults:
  - stochastic_manifold
name: double_gyre
model:
  sweep: 1.081  # the report follows the steady amplitude from R = 37 to 40
