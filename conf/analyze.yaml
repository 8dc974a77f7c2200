defaults:
  - _self_
  - analysis: inverse

checkpoint: l96_homogeneous  # a model.ckpt, or the name of a bundled model
input: null  # for inverse: a CSV with time and mean or energy, or response statistics
out: null    # a folder; by default runs/NAME
