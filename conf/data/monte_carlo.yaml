_target_: statclosure.ResponseData
design:
  _target_: statclosure.data.designs.RandomDesign
  training: 320
  validation: 32
  test: 12
  duration: 6.0
  interval: 0.05
  forcing_change: 2.0
  damping_change: 0.2
  mean_scale: [0.0, 2.0]
  variance_scale: [0.5, 1.5]
members: 12288
test_members: 131072
step: 0.025
spin_up: 20.0
seed: 0
cache: null
batch_size: 64
workers: 0
