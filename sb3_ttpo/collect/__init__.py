"""Filling the buffer. `collector` is the loop, `branches` carries out a strategy, and `runner` sets both up."""
