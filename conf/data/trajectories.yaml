# A null is chosen from the system itself, by a pilot run.
_target_: statclosure.TrajectoryData
window: null
windows: 32  # each gives a candidate closure; the paper takes one
duration: null
members: 16
interval: null
step: null
spin_up: null
start: null
seed: ${seed}
