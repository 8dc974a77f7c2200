_target_: statclosure.data.runs.from_options.simulated_runs
path: null      # a Python file that defines `simulator`, unless a system is chosen
ranges: null    # of the controls, as in {tilt:[-0.3,0.3]}. The file may set this and the next five
interval: null  # between outputs
duration: null  # of a scenario
scenarios: null  # by default 128
members: null    # by default 64
test_members: null  # by default four times members
test: 4         # scenarios for the report
spin_up: null   # by default until nothing drifts
step: null      # of a system's solver; by default from a pilot run
workers: 1      # processes
seed: 0
cache: null
