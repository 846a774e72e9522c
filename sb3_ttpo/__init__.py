"""Fast PPO that can return to earlier states, for Stable-Baselines3: change ``PPO`` to ``TTPO``."""

from typing import TYPE_CHECKING, Any

from sb3_ttpo.buffers import DictTreeRolloutBuffer, TreeRolloutBuffer
from sb3_ttpo.compare import compare_searches
from sb3_ttpo.planning import Planner
from sb3_ttpo.plots import draw_exploration, draw_tree
from sb3_ttpo.presets import PAPER_SEARCH
from sb3_ttpo.sim.errors import SnapshotWarning
from sb3_ttpo.sim.vector import to_vec_env
from sb3_ttpo.snapshots import (
    SnapshotSubprocVecEnv,
    SnapshotWrapper,
    VecSnapshot,
    check_snapshots,
    register_snapshot,
)
from sb3_ttpo.strategies import IdleSearchWarning, Report, Restart, Strategy
from sb3_ttpo.strategies.explore import Explore
from sb3_ttpo.strategies.pairs import Pairs
from sb3_ttpo.ttpo import TTPO
from ttpo_core import __version__

if TYPE_CHECKING:
    from sb3_ttpo.maskable import MaskableTTPO as MaskableTTPO

# MaskableTTPO is left out, so that `import *` works without sb3-contrib.
__all__ = [
    "PAPER_SEARCH",
    "TTPO",
    "DictTreeRolloutBuffer",
    "Explore",
    "IdleSearchWarning",
    "Pairs",
    "Planner",
    "Report",
    "Restart",
    "SnapshotSubprocVecEnv",
    "SnapshotWarning",
    "SnapshotWrapper",
    "Strategy",
    "TreeRolloutBuffer",
    "VecSnapshot",
    "__version__",
    "check_snapshots",
    "compare_searches",
    "draw_exploration",
    "draw_tree",
    "register_snapshot",
    "to_vec_env",
]


def __getattr__(name: str) -> Any:
    if name == "MaskableTTPO":
        from sb3_ttpo.maskable import MaskableTTPO

        return MaskableTTPO
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
