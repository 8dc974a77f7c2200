# @package _global_
# Chaotic convection, closed on five of its nine modes (Chekroun, Liu and McWilliams, Section 5.3).
defaults:
  - override /system: rayleigh_benard
  - override /data: trajectories
  - override /model: manifold
name: rayleigh_benard
data:
  window: 17.25
  windows: 48
  duration: 1000.0
  interval: 0.2
  step: 0.01
  spin_up: 2000.0
  start: [0.01, 0, 0.01, 0, 0, 0, 0, 0, 0.01]
model:
  resolved: 5
  longest: 14.0
  step: 0.1
