_target_: statclosure.StochasticManifoldClosure.from_data
parameterization: slow  # or invariant, lia, qsa, on_the_fly, galerkin
resolved: 1
parameterized: null     # eigenmodes; by default all modes at once
order: null             # 14 for slow, and 2 for invariant
longest: 3.0            # the largest τ
noise: 0.0              # of the closure's own runs; the report uses the data's
sweep: null             # the report follows the control parameter up to this multiple
step: null
