_target_: statclosure.cli.emulator.simulated_runs
path: null      # a Python file that defines `simulator`, unless a system is chosen
ranges: null    # of the controls, as in {tilt:[-0.3,0.3]}. The file may set this and the next two
interval: null  # between outputs
duration: null  # of a scenario
scenarios: 128
members: 64
test: 4         # scenarios for the report
test_members: null  # by default four times members
spin_up: null   # by default until nothing drifts
step: null      # of a system's solver; by default from a pilot run
workers: 1      # processes
seed: 0
cache: null
