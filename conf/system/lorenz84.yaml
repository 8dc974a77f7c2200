_target_: statclosure.systems.Lorenz84
heating: 8.0
contrast: 1.0
noise: 0.2
