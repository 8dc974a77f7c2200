# @package _global_
# Waves in the forcing and damping of Lorenz-96 (Qi and Harlim, Section 3.3).
defaults:
  - l96_homogeneous
name: l96_inhomogeneous
data:
  design:
    # Waves come in many kinds, so many short, noisy runs teach more than a few precise ones.
    training: 1280
    validation: null
    duration: 4.0
    wavenumbers: [1, 2, 3]
    mean_scale: [0.5, 1.5]
  members: 3072
  batch_size: 40
model:
  hidden: 48
trainer:
  max_epochs: 50
