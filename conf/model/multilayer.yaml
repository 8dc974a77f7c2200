_target_: statclosure.MultilayerClosure.from_data
quadratic: false   # true, or chosen terms: [[equation,factor,factor]]
levels: null       # by default added until the noise is white
harmonics: null    # of the year, in the coefficients
ridge: null        # by default from blocked cross-validation
horizon: null      # the steps ahead that cross-validation looks; by default one
leading: []        # variables whose links to the others are penalised less
constraints: none  # or energy, dissipative
floor: null
