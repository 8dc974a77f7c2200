# @package _global_
# Uniform changes of forcing, damping and start in Lorenz-96 (Qi and Harlim, Section 3.2).
name: l96_homogeneous
data:
  design:
    # For the same error, many noisy scenarios cost less than a few precise ones.
    training: 640
    validation: 32
    duration: 6.0
    interval: 0.05
    forcing_change: 2.0
    damping_change: 0.2
  members: 4096
  step: 0.025
  spin_up: 20.0
model:
  modes: [6, 7, 8, 9, 10, 11, 12]
  hidden: 40
trainer:
  max_epochs: 60
