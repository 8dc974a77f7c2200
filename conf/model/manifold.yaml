_target_: statclosure.ManifoldClosure.from_data
resolved: null
parameterization: lia  # or qsa, standard_qsa, invariant, galerkin
about: mean            # or steady
order: 2               # of the invariant manifold
cost: defect           # or energy
minimum: global        # or correlation
longest: null
step: null
