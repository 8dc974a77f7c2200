defaults:
  - _self_

checkpoint: l96_homogeneous  # a model.ckpt, or the name of a bundled model
input: null           # scenarios (CSV or netCDF with time and forcing), or series to forecast from
out: null             # FILE.nc or FILE.csv; by default prediction.nc
forcing: null         # a constant total (8 at equilibrium), or a list of scenarios: [7.5,8.5]
damping: null         # likewise (1 at equilibrium)
mean_scale: null      # the initial mean over the equilibrium's
variance_scale: null  # the initial variance over the equilibrium's
controls: null        # an emulator's controls by name, as in controls={co2:3.9}; or input=TABLE
quantiles: null       # an emulator's, as in [0.05,0.95]
above: null           # thresholds whose chance an emulator gives, as in above={tas:2}
duration: null        # by default that of the input, or 5
interval: null        # between outputs; by default the input's own times, or 0.05
members: null         # the size of an ensemble; a response closure by default uses exact moments
lead: null            # the steps of a forecast; by default 12
imports: []           # the modules of your own families
seed: 0
device: cpu
compile: false        # true runs each step in torch as one graph of torch.compile
