# A null is chosen from the system itself, by a pilot run.
_target_: statclosure.ResponseData
design:
  _target_: statclosure.RandomDesign
  training: 320
  validation: 32
  test: 12
  duration: null
  interval: null
  forcing_change: null
  damping_change: null
  wavenumbers: []
  mean_scale: [0.0, 2.0]
  variance_scale: [0.5, 1.5]
members: 12288
test_members: 131072
step: null
spin_up: null
seed: 0
cache: null
device: cpu  # of the simulations
batch_size: 64
workers: 0
