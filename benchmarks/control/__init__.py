"""Learning experiments on control tasks: ``python -m benchmarks.control run SUITE`` and ``... report``."""
