# @package _global_
# BE-SLO (Chekroun, Liu and McWilliams, 2021). Eight time units are one day.
defaults:
  - override /system: lorenz80
  - override /data: trajectories
  - override /model: slow_fast
name: lorenz80
data:
  window: 800.0
  windows: 16
  duration: 13000.0
model:
  lobe: y3
  day: 8.0
  # About the sampling errors of a candidate's run.
  tolerances: {std: 0.018, memory: 0.07, density: 0.05, sojourn: 0.08, roughness: 0.25}
