# @package _global_
# The manifold of any system's steady state.
# Stands in for model=stochastic_manifold.
defaults:
  - override /system: double_gyre
  - override /data: onset
  - override /model: stochastic_manifold
name: stochastic_manifold
