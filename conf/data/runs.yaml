_target_: statclosure.data.runs.from_options.runs_in_folder
path: null       # a folder that holds a folder for each scenario, with a file for each member
table: null      # of controls, with the columns scenario and time; by default the CSV file in path
controls: null   # their values at equilibrium, as in {co2:280}; by default guessed from the table
averaged: false  # whether values are means over their interval, as annual means are
outputs: null    # by default all
training: null   # scenarios; by default all but those for testing
test: null       # scenarios that are kept for the report
period: null     # of a seasonal cycle, or 0; by default a year, if times are dates
