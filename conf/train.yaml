defaults:
  - _self_
  - system: lorenz96
  - data: monte_carlo
  - model: response
  - trainer: default
  - logger: wandb
  - experiment: l96_homogeneous
  - override hydra/job_logging: none
hydra:
  output_subdir: null
name: closure

out: null       # a folder; by default runs/NAME. The same command continues an interrupted run
seed: 0         # of the model; the simulations have their own, data.seed
save_every: 5   # epochs between the checkpoints from which a run resumes
lead: 12        # the steps that a multilayer model's hindcasts look ahead
baselines: true # also score linear response, a frozen flux and a small Monte Carlo
compile: false  # true runs each step in torch as one graph of torch.compile
