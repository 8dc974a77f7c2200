_target_: statclosure.systems.CharneyDeVore
orography: 0.2
noise: 0.008
