# @package _global_
# An emulator of runs that exist: data.path=FOLDER.
defaults:
  - override /system: null
  - override /data: runs
  - override /model: emulator
name: runs
trainer:
  max_epochs: 100
