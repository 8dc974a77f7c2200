name: bifurcation
parameter: null  # a key of the system; built-in systems have a usual one, with its range
start: null
stop: null
guess: null      # of the steady state at the start; by default rest
branches: 7      # the most to follow
