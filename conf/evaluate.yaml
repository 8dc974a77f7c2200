defaults:
  - _self_

checkpoint: l96_homogeneous  # a model.ckpt, or the name of a bundled model
reference: null  # response statistics, true runs, or series; see docs/files.md
table: null      # the controls, for an emulator's folder of runs; by default the CSV file in it
out: null        # a folder; by default runs/evaluation
members: null    # the size of an ensemble; a response closure by default uses exact moments
baselines: true  # also score linear response, a frozen flux and a small Monte Carlo
lead: 12         # the steps that a multilayer model's hindcasts look ahead
imports: []      # the modules of your own families
seed: 0
device: cpu
compile: false   # true runs each step in torch as one graph of torch.compile
