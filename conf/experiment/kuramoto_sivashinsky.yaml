# @package _global_
# Turbulence closed on its 31 unstable wavenumbers (Chekroun, Liu and McWilliams, regime A).
defaults:
  - override /system: kuramoto_sivashinsky
  - override /data: trajectories
  - override /model: manifold
name: kuramoto_sivashinsky
data:
  window: 8.0
  windows: 3
  duration: 15.0
  members: 32
  interval: 0.02
model:
  parameterization: qsa
  longest: 0.05
  step: 0.0025
