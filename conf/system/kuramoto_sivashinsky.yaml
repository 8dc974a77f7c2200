# Regime A of Chekroun, Liu and McWilliams: u_t = -viscosity u_xxxx - instability u_xx - advection u u_x
_target_: statclosure.systems.KuramotoSivashinsky
viscosity: 2.0e-4
instability: 0.2
advection: 1.0
length: 6.283185307179586
points: 256
