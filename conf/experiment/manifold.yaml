# @package _global_
# A manifold closure of any system, with every scale taken from the system itself.
# Stands in for model=manifold.
defaults:
  - override /data: trajectories
  - override /model: manifold
name: manifold
