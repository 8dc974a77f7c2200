_target_: statclosure.SlowFastClosure.from_data
slow: null          # names or indices; by default the variables that begin with y,
divergence: null    # with x
height: null        # and with z
method: statistics  # or regression, the paper's
generations: 100
bursts: true        # a slow oscillator scales the waves
modulated: true     # their growth and frequency follow the slow flow
memory: null        # the longest lag to match
lobe: null          # a slow variable whose switches past ±threshold end a sojourn
threshold: 0.2
tolerances: null    # the errors that count as one in the search, by kind
day: null           # time units in a day, for the report
step: null
seed: ${seed}
