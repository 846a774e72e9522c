"""Every published figure. Results are in ``results/``."""
