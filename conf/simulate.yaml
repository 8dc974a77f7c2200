defaults:
  - system: lorenz96
  - _self_

out: null             # FILE.nc or FILE.csv; by default simulation.nc
statistics: false     # true gives moments and their sampling error, in place of trajectories
members: null         # by default 1, or 4096 for statistics
input: null           # a file of scenarios, as for predict
forcing: null         # a constant total from t=0; system.forcing is that of the equilibrium
damping: null
controls: null        # any system's controls by name, as in controls={tilt:0.2}
mean_scale: null      # the initial mean over the equilibrium's (statistics only)
variance_scale: null  # the initial variance over the equilibrium's (statistics only)
duration: null        # by default that of the input, or 5
interval: null        # between outputs; by default the input's own times, or 0.05
step: null            # of the solver; by default the system's own, or 0.01
spin_up: null         # the time in which a random start is forgotten; the system's own, or 20
seed: 0
device: cpu
compile: false        # true runs each step in torch as one graph of torch.compile
