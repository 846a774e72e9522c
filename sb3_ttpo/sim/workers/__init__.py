"""Envs in the workers of a ``SubprocVecEnv``. Their snapshots stay there."""
