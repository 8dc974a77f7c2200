# @package _global_
# An emulator of a Python file's simulator, data.path=FILE.py, or of any system=NAME.
# Stands in for model=emulator.
defaults:
  - override /system: null
  - override /data: simulator
  - override /model: emulator
name: simulator
trainer:
  max_epochs: 100
