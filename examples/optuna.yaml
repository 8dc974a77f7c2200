# statclosure train -m experiment=examples/optuna.yaml data.path=indices.csv
defaults:
  - series  # any experiment
  - override /hydra/sweeper: optuna
name: optuna
hydra:
  sweeper:
    direction: minimize  # the validation_loss that each run returns
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      model.levels: range(0, 4)
      model.ridge: tag(log, interval(0.001, 1))
