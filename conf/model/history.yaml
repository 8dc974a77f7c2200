# Qi and Harlim, Section 3.4 and Table 1. They take hidden=100 and learning_rate=0.001.
_target_: statclosure.HistoryClosure.from_data
modes: null
mean_modes: null
step: null
fluctuations: ensemble  # (3.9); or variance (3.13); or direct (3.7, Appendix A)
history: 100
hidden: 32
training_members: 500
history_members: 8192
optimizer: adam  # or sgd
learning_rate: 0.005
seed: ${seed}
