# @package _global_
# Uniform changes of forcing, damping and start in Lorenz-96 (Qi and Harlim, Section 3.2).
name: l96_homogeneous
model:
  modes: [6, 7, 8, 9, 10, 11, 12]
