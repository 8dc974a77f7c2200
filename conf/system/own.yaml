# The base for system=FILE.yaml, which gives this class's arguments or names another class.
_target_: statclosure.systems.QuadraticSystem
