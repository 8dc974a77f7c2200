# Slow chaos, with no gravity waves.
_target_: statclosure.systems.Lorenz80
forcing: 0.0697
