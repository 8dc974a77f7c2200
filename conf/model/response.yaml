# A null is chosen from the data.
_target_: statclosure.ResponseClosure.from_data
modes: null
mean_modes: null
step: null
hidden: 40
relaxation: null
training_members: null  # null trains through exact moments
learning_rate: 0.02
weight_decay: 0.0
seed: ${seed}
