# @package _global_
# Uniform changes of forcing, damping and start in Lorenz-96 (Qi and Harlim, Section 3.2).
name: l96_homogeneous
data:
  design:
    training: 320
    duration: 6.0
    interval: 0.05
    forcing_change: 2.0
    damping_change: 0.2
  step: 0.025
  spin_up: 20.0
model:
  modes: [6, 7, 8, 9, 10, 11, 12]
