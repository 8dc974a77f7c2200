# @package _global_
# A particle that hops between two wells as they tilt: a distribution with two humps.
defaults:
  - override /system: double_well
  - override /data: simulator
  - override /model: emulator
name: double_well
trainer:
  max_epochs: 100
data:
  ranges: {tilt: [-0.3, 0.3]}
  interval: 0.5
  duration: 60
  scenarios: 256
  members: 256
  test_members: 16384
