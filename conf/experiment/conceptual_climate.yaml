# @package _global_
# Two slow variables, seen without the fast ones (Kondrashov, Chekroun and Ghil, Section 6).
defaults:
  - override /system: conceptual_climate
  - override /data: observed
  - override /model: multilayer
name: conceptual_climate
lead: 40
data:
  variables: [x1, x2]
  duration: 1000.0
  members: 32
  interval: 0.05
  step: 0.001
  spin_up: 50.0
model:
  quadratic: true
  constraints: dissipative
