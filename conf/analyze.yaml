defaults:
  - _self_
  - analysis: inverse
  - system: lorenz96

checkpoint: l96_homogeneous  # a model.ckpt, or the name of a bundled model
input: null  # for resonances a series; for inverse a CSV with time and mean or energy
out: null    # a folder; by default runs/NAME
