"""After a fault in training: the next way of restoring an env to try, from the cheapest to the dearest."""

from sb3_ttpo.snapshots.check.env_check import can_save_more_of_mujoco, diagnose, try_replay
from sb3_ttpo.snapshots.check.surroundings import global_streams
from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.errors import SnapshotError
from sb3_ttpo.snapshots.guard.replays import Unrepeated
from sb3_ttpo.snapshots.objects.graph import records_in
from sb3_ttpo.snapshots.objects.histories import History
from sb3_ttpo.snapshots.simulators.mujoco_state import fullest_detail

_MAX_STREAMS = 16  # An env that keeps finding new ones would otherwise never get an update.
REMEDIES = {
    "streams": "records the random generators outside the env that it draws from",
    "everything": "saves every state in full, large data included",
    "mujoco": "saves all of MuJoCo's data",
    "replay": "restores the env by replaying its episode from the reset",
}


def choose_remedy(snapshots: EnvSnapshots, fault: Exception) -> str:
    """A key of `REMEDIES`."""
    is_replay = isinstance(fault, Unrepeated)
    if isinstance(fault, Unrepeated) and fault.new_streams and len(snapshots.drawn_streams) < _MAX_STREAMS:
        snapshots.drawn_streams += fault.new_streams
        return "streams"
    has_histories = any(type(state) is History for _, _, state in records_in(snapshots.graph.last))
    takes_short_cuts = snapshots.tables or has_histories or (isinstance(fault, Unrepeated) and fault.was_needed)
    if takes_short_cuts and not snapshots.is_wary:
        return "everything"
    return "mujoco" if is_replay and can_save_more_of_mujoco(snapshots) else "replay"


def apply_remedy(snapshots: EnvSnapshots, remedy: str, fault: Exception | None) -> None:
    """:param fault: None for an env that has shown none, but is built like one that has

    :raises SnapshotError: if nothing is left to try
    """
    if remedy == "streams" and not snapshots.drawn_streams:  # It is in another process than the env that showed which.
        snapshots.drawn_streams += global_streams()
    elif remedy == "everything":
        snapshots.is_wary, snapshots.tables = True, []
    elif remedy == "mujoco" and can_save_more_of_mujoco(snapshots):
        snapshots.set_mujoco_detail(fullest_detail())
    elif remedy == "replay" and not try_replay(snapshots) and fault is not None:
        raise fault if isinstance(fault, SnapshotError) else diagnose(snapshots, str(fault))
    snapshots.keep_findings(snapshots.tables)
