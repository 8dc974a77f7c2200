defaults:
  - _self_

checkpoint: l96_homogeneous  # a model.ckpt, or the name of a bundled model
reference: null  # response statistics, or true runs; see docs/files.md
out: null        # a folder; by default runs/evaluation
members: null    # run a fluctuation ensemble of this size, in place of exact moments
baselines: true  # also score linear response, a frozen flux and a small Monte Carlo
seed: 0
