name: inverse
smoothing: null  # the time below which the forcing is held smooth; by default the model's step
iterations: 60
