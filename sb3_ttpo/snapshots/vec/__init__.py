"""Snapshots through a stack of VecEnv wrappers, and in worker processes."""

from sb3_ttpo.snapshots.vec.snapshot import VecEnvSnapshot, VecSnapshot

__all__ = ["VecEnvSnapshot", "VecSnapshot"]
