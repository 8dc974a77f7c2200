_target_: statclosure.SeriesData
path: null       # a file, or several: [a.csv,b.csv]
variables: null  # by default all
train_end: null  # the last year, month, date or time to train on; by default the end
gaps: refuse     # or split
cycle: null      # harmonics of the seasonal cycle that is taken out
eofs: null       # of each gridded variable
