# @package _global_
# The balance equation with oscillators, for any system with slow variables and pairs of waves.
# Stands in for model=slow_fast.
defaults:
  - override /system: lorenz80
  - override /data: trajectories
  - override /model: slow_fast
name: slow_fast
model:
  # About the sampling errors of a candidate's run of Lorenz-80.
  tolerances: {std: 0.018, memory: 0.07, density: 0.05, sojourn: 0.08, roughness: 0.25}
