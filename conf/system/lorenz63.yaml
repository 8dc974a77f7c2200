_target_: statclosure.systems.Lorenz63
sigma: 10.0
rho: 28.0
beta: 2.6666666666666665
