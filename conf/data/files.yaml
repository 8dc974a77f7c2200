_target_: statclosure.ResponseFiles
path: null   # a netCDF file of response statistics, or a folder of them
files: null  # the names to read in that folder
step: null   # this and spin_up serve the baselines only
spin_up: null
seed: 0
batch_size: 64
workers: 0
