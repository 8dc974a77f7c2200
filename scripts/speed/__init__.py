"""The parts of the benchmark. Each yields rows of its table."""
