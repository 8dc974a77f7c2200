_target_: statclosure.ManifoldClosure.from_data
resolved: null
parameterization: lia  # or qsa, standard_qsa, invariant, galerkin
about: mean            # or steady
order: 2               # of the invariant manifold
cost: defect           # or energy
minimum: global        # or correlation
longest: null
refinements: 5         # rounds in which the best candidates are tried with other τ
step: null
method: rk4            # in Fourier modes also etdrk4, ifrk4, semi_implicit_euler
