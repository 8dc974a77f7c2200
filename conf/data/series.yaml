_target_: statclosure.SeriesData
path: null       # a file, or several: [a.csv,b.csv]
variables: null  # by default all
missing: null    # codes for no value, such as [99,-1]; by default the values show them
sheet: null      # of a workbook, or a file in a zip archive
train_end: null  # the last year, month, date or time to train on; by default the end
gaps: bridge     # or split, refuse
cycle: null      # harmonics of the seasonal cycle that is taken out
eofs: null       # of each gridded variable
trend: null      # whether the level drifts, or the steps to follow it over; by default from hindcasts
power: null      # of what is never negative, with 0 for its log; false lets it go negative
