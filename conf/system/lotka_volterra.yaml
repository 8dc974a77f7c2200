_target_: statclosure.systems.LotkaVolterra
