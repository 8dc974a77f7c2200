name: resonances
variables: null  # by default all
cells: null      # by default the square root of the length, and at most 400
lag: null        # the samples in one transition; by default until a correlation has halved
delay: null      # samples; by default a quarter period for one variable that oscillates
cycle: 0         # harmonics of the seasonal cycle to take out first
eofs: 2          # of a gridded variable
gaps: refuse     # or split
seed: 0
