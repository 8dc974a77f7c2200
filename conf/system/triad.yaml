_target_: statclosure.systems.Triad
coupling: [1.0, -0.6, -0.4]
dissipation: [0.4, 0.8, 0.8]
dispersion: [0.5, -0.3, 0.2]
forcing: [0.0, 1.0, 0.5]
noise: [1.5, 1.0, 1.0]
