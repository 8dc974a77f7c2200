# @package _global_
# An emulator of runs that exist: data.path=FOLDER.
# Stands in for model=emulator data=runs.
defaults:
  - override /system: null
  - override /data: runs
  - override /model: emulator
name: runs
trainer:
  max_epochs: 100
