# @package _global_
# A manifold closure of any system, and then a multilayer model of its residual.
defaults:
  - override /system: conceptual_climate
  - override /data: trajectories
  - override /model: manifold
name: manifold_memory
memory:  # the options of model=multilayer
  quadratic: true
  levels: null
