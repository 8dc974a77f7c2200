# @package _global_
# A multilayer model of any file of series or fields: data.path=FILE.
# Stands in for model=multilayer system=none.
defaults:
  - override /system: null
  - override /data: series
  - override /model: multilayer
name: series
