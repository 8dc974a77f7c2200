_target_: statclosure.systems.DoubleGyre
reynolds: 37.0
points: 36  # along each side, walls included
