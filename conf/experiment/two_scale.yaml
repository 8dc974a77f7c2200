# @package _global_
# Two-scale Lorenz-96 as a simulator of which only the slow variables are seen.
defaults:
  - override /system: null
  - override /data: simulator
  - override /model: emulator
name: two_scale
trainer:
  max_epochs: 100
data:
  source:
    _target_: statclosure.data.runs.examples.two_scale_simulator
  ranges: {F: [12, 28]}
  interval: 0.05
  duration: 6
  test_members: 1024
