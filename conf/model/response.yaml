# A null is chosen from the data.
_target_: statclosure.ResponseClosure.from_data
modes: null
mean_modes: null
step: null
hidden: null
relaxation: null
training_members: null  # null trains through exact moments
learning_rate: null
weight_decay: null
ringing: null  # pairs of cells that oscillate
sees_forcing: null
matched: true  # whether an ensemble is matched to the exact moments
seed: ${seed}
