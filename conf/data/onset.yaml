# Runs with the noise δ (u - steady state) dW. A null is the system's own.
_target_: statclosure.OnsetData
noise: 0.1
calculus: stratonovich  # or ito
guess: null             # of the steady state; by default rest
duration: null
members: 16
interval: null
step: null
spin_up: null
seed: ${seed}
