_target_: statclosure.systems.ConceptualClimate
eps: 0.5
