# Qi and Harlim, Section 4.1. They take step=0.001 and batch_size=1.
_target_: statclosure.ResponseData
design:
  _target_: statclosure.GridDesign
  scales: [0.5, 0.7, 0.9, 1.1, 1.3, 1.5]
  forcing_changes: [-1.0, -0.5, 0.0, 0.5, 1.0]
  wavenumbers: []  # [1, 2, 3] gives their inhomogeneous data
  forcing_wave: 1.5
  damping_wave: 0.5
  validation: 5
  test: 10
  duration: 2.0
  interval: 0.01
members: 500
test_members: 65536
kept_members: 2  # trajectories of each scenario, for the direct model
step: 0.01
spin_up: 20.0
seed: 0
cache: null
window: 111  # L + 1 times of history, and 10 to predict
stride: 10
batch_size: 16
workers: 0
