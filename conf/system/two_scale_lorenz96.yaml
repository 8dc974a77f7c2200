_target_: statclosure.systems.TwoScaleLorenz96
forcing: 20.0  # on X alone
