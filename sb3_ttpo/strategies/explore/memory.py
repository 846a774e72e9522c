"""Keeps what exploring remembers within its limits."""

from collections.abc import Callable, Iterable

from sb3_ttpo.strategies.explore.frontier import Frontier
from sb3_ttpo.strategies.explore.nodes import Node
from sb3_ttpo.strategies.explore.paths import Paths

FULL_MEMORY = 0.8  # of what snapshots may take. The rest is for those that come before the next review.


def measure(nodes: Iterable[Node]) -> tuple[int, int]:
    """The saved states, and the bytes of steps, that some nodes and their ancestors hold."""
    seen: set[Node] = set()
    states = size = 0
    for first in nodes:
        node: Node | None = first
        while node is not None and node not in seen:
            seen.add(node)
            states += node.checkpoint is not None
            size += 0 if node.steps is None else node.steps.nbytes
            node = node.parent
    return states, size


def keep_within(
    frontiers: Iterable[Frontier], paths: Paths, max_states: int, max_bytes: int, memory_share: Callable[[], float]
) -> None:
    """Halve the archives or the paths, whichever take more, until both together fit.

    :param memory_share: as in `Task`
    """
    archives = [frontier.archive for frontier in frontiers]
    while True:
        explored = [node for archive in archives for node in archive.nodes()]
        practised = [node for path in paths.with_states() for node in path.starts]
        states, size = measure(explored + practised)
        path_bytes = sum(path.steps.nbytes for path in paths.by_root.values())
        has_too_many = states > max_states or memory_share() > FULL_MEMORY
        if not has_too_many and size + path_bytes <= max_bytes:
            return
        paths_take_more = len(practised) > len(explored) if has_too_many else path_bytes > size
        if len(paths) > 1 and (paths_take_more or not explored):
            paths.shrink()
        elif explored:
            for archive in archives:
                archive.shrink()
        else:  # One path is left, which is worth more than the limit.
            return
