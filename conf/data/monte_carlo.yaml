# A null is chosen from the system itself, by a pilot run and from the cost of a run.
_target_: statclosure.ResponseData
design:
  _target_: statclosure.RandomDesign
  training: null
  validation: null
  test: 12
  duration: null
  interval: null
  forcing_change: null
  damping_change: null
  wavenumbers: []
  mean_scale: [0.0, 2.0]
  variance_scale: [0.5, 1.5]
  forced: null  # variables, by name or number
  important: null
members: null
test_members: null
step: null
spin_up: null
seed: 0
cache: null
device: cpu  # of the simulations
batch_size: null
workers: 0
