"""The error and the warning of snapshots, and their wording."""

REPLAY_REMEDY = "If a reset clears all that steps change in it, set `snapshot_replay = True`"


class SnapshotError(RuntimeError):
    """An env cannot be put back whole. The message says where, why, and what to do."""


class SnapshotWarning(UserWarning):
    """Search does less than it would, or nothing, because of how the env keeps its state."""


class NoRoom(Exception):
    """A snapshot would pass the memory cap."""


def refusal(layer: str, problem: str, *, vectorized: bool = False) -> SnapshotError:
    """The error for an env that tree search cannot use as it is.

    :param layer: name of the class that should define the two methods
    :param problem: what is wrong, as a sentence without its full stop
    :param vectorized: whether the class is a VecEnv, whose methods also take the env's index
    """
    index = ", index" if vectorized else ""
    return SnapshotError(
        f"Cannot restore {layer}: {problem}.\n"
        f"To search it, define `get_snapshot_state(self{index})` and `set_snapshot_state(self{index}, state)` on "
        f"{layer}, or pass such functions to `sb3_ttpo.register_snapshot`. An attribute or a global that is no part of "
        "the episode's state can be named in the class attribute `snapshot_ignore`. To train without search, pass "
        "`search='off'` or `max_searches=0`."
    )
