_target_: statclosure.systems.Lorenz96
size: 40
forcing: 8.0
damping: 1.0
noise: 0.0
