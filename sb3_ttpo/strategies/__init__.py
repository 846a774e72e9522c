"""Where search spends its steps. `base` has the interface, and each other module is a strategy or a part of one."""

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.strategies.base import Examples, NewEpisode, Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.idle import IdleSearchWarning

__all__ = [
    "Checkpoint",
    "Examples",
    "IdleSearchWarning",
    "NewEpisode",
    "Report",
    "Restart",
    "Segment",
    "Step",
    "Strategy",
    "Task",
]
