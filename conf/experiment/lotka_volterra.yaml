# @package _global_
# Three of four competing species (Kondrashov, Chekroun and Ghil, Section 7).
defaults:
  - override /system: lotka_volterra
  - override /data: observed
  - override /model: multilayer
name: lotka_volterra
lead: 400
data:
  variables: [N1, N2, N3]
  duration: 5250.0
  members: 1
  interval: 0.035
  step: 0.035
  spin_up: 525.0
  method: euler
model:
  quadratic: true
  levels: 4
  ridge: 0.0
  floor: 0.0012
