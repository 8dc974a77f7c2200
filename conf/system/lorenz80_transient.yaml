# ε = 1.5522 of Chekroun, Liu and McWilliams: a burst dies away, and the flow is periodic.
_target_: statclosure.systems.Lorenz80
forcing: 0.240932
