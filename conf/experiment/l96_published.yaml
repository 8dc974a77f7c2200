# @package _global_
# Trains on two of Qi and Harlim's published files alone: data.path=FOLDER.
defaults:
  - override /data: files
name: l96_published
data:
  files: [l96_nt1_fpert_F8amp1.mat, l96_nt1_upert_F8amp1.mat]
  step: 0.025
  spin_up: 20.0
model:
  step: 0.05
  hidden: 32
  weight_decay: 0.5
trainer:
  max_epochs: 400
  check_val_every_n_epoch: 10
save_every: 25
