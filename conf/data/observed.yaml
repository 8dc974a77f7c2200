# A partial record of a known system. A null is chosen from the system itself, by a pilot run.
_target_: statclosure.ObservedData
variables: null  # those that are observed; by default all
duration: null
members: 16
interval: null
step: null
spin_up: null
method: null
seed: ${seed}
