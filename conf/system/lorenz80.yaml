# Slow chaos with lasting bursts of gravity waves.
_target_: statclosure.systems.Lorenz80
forcing: 0.3027
