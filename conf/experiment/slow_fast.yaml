# @package _global_
# The balance equation with oscillators, for any system with slow variables and pairs of waves.
# Stands in for model=slow_fast.
defaults:
  - override /system: lorenz80
  - override /data: trajectories
  - override /model: slow_fast
name: slow_fast
