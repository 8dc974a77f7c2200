# @package _global_
# Regime B: 90 unstable wavenumbers.
defaults:
  - kuramoto_sivashinsky
name: kuramoto_sivashinsky_b
system:
  viscosity: 4.0
  instability: 33000.0
  advection: 33000.0
  points: 2048
data:
  window: 4.0e-6
  windows: 1
  duration: 1.0e-5
  members: 16
  interval: 2.0e-8
  step: 1.0e-9
model:
  longest: 4.0e-8
  step: 2.0e-9
