_target_: statclosure.ResponseEmulator.from_data
# The modes and the weight decay of each network to try. [] gives a linear model.
candidates: [[12, 0.03], [12, 0.15], [8, 0.4], [4, 0.03], [4, 1.0], [3, 3.0]]
learning_rate: 0.02
seed: ${seed}
