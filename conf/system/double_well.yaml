_target_: statclosure.systems.DoubleWell
tilt: 0.0
noise: 0.5
