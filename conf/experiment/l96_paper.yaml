# @package _global_
# Qi and Harlim's method as they wrote it, at a size for two cores. They train for 100 epochs.
defaults:
  - override /data: paper
  - override /model: history
name: l96_paper
model:
  modes: [6, 7, 8, 9, 10, 11, 12]
trainer:
  max_epochs: 10
save_every: 1
