# wandb sweep examples/wandb_sweep.yaml; then wandb agent SWEEP_ID, on as many machines as you like
command: [statclosure, train, experiment=l96_homogeneous, "${args}"]
method: bayes
metric: {name: validation_loss, goal: minimize}
parameters:
  model.hidden: {values: [16, 40, 96]}
  model.learning_rate: {distribution: log_uniform_values, min: 0.003, max: 0.05}
