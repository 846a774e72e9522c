"""Filling the buffer. `loop` is the algorithm, `simulator` moves the envs, and `search` asks the strategy."""
