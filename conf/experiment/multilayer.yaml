# @package _global_
# A multilayer model of any system, from a record of some of its variables: data.variables=[...].
# Stands in for model=multilayer.
defaults:
  - override /data: observed
  - override /model: multilayer
name: multilayer
model:
  quadratic: true
  constraints: energy
