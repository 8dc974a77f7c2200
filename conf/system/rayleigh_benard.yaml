_target_: statclosure.systems.RayleighBenard
rayleigh: 14.22
prandtl: 0.5
wavenumber: 0.5
