"""Exact snapshots of Gymnasium envs and SB3 VecEnv stacks. An env is restored exactly, or refused with a reason."""

from sb3_ttpo.snapshots.check.probe import SnapshotReport
from sb3_ttpo.snapshots.errors import SnapshotError
from sb3_ttpo.snapshots.registry import register_snapshot
from sb3_ttpo.snapshots.vec.snapshot import VecSnapshot
from sb3_ttpo.snapshots.vec.subproc import SnapshotSubprocVecEnv
from sb3_ttpo.snapshots.wrapper import SnapshotWrapper, check_snapshots

__all__ = [
    "SnapshotError",
    "SnapshotReport",
    "SnapshotSubprocVecEnv",
    "SnapshotWrapper",
    "VecSnapshot",
    "check_snapshots",
    "register_snapshot",
]
