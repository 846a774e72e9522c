"""The one error that snapshots raise, and its wording."""


class SnapshotError(RuntimeError):
    """An env cannot be saved or restored exactly. The message says where, why, and what to do."""


class OutOfReach(Exception):
    """Raised deep in a walk, where the object at fault is known but its name is not."""

    def __init__(self, culprit: object, problem: str) -> None:
        super().__init__(problem)
        self.culprit = culprit
        self.problem = problem


def refusal(layer: str, problem: str, *, vectorized: bool = False) -> SnapshotError:
    """The error for an env that tree search cannot use as it is.

    :param layer: name of the class that should define the two methods
    :param problem: what is wrong, as a sentence without its full stop
    :param vectorized: whether the class is a VecEnv, whose methods also take the env's index
    """
    index = ", index" if vectorized else ""
    return SnapshotError(
        f"Cannot snapshot {layer} exactly: {problem}.\n"
        f"Define `get_snapshot_state(self{index})` and `set_snapshot_state(self{index}, state)` on {layer}, or pass "
        "such functions to `sb3_ttpo.snapshots.register_snapshot` if you cannot edit the class. An attribute that is "
        "no part of the episode's state can be listed in the class attribute `snapshot_ignore`.\n"
        "To train anyway, without search, pass `max_searches=0`."
    )
