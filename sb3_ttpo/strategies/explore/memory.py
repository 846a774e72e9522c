"""Keeps what exploring remembers within its limits."""

from collections.abc import Callable, Iterable

from sb3_ttpo.strategies.explore.archives import Archive
from sb3_ttpo.strategies.explore.nodes import Node
from sb3_ttpo.strategies.explore.paths import Paths

FULL = 0.75  # of a limit. The rest is room to work in, so that counting is seldom needed.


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


class Memory:
    """Counts all that is added. Only when that passes a limit does it measure what is still held."""

    def __init__(self, max_states: int, max_bytes: int):
        self._max_states, self._max_bytes = max_states, max_bytes
        self.states = self.size = 0

    def take_state(self) -> bool:
        """Count one more, if there is room for it."""
        self.states += (has_room := self.states < self._max_states)
        return has_room

    @property
    def is_full(self) -> bool:
        return self.states >= self._max_states or self.size > self._max_bytes

    def make_room(
        self, archives: list[Archive], paths: Paths, running: list[Node], snapshot_share: Callable[[], float]
    ) -> bool:
        """Halve the archives or the paths, whichever take more, until all fits. Returns False if that is not enough.

        :param running: where the running episodes and branches are
        :param snapshot_share: as ``Task.memory_share``
        """
        while True:
            explored = [node for archive in archives for node in archive.nodes]
            practised = [node for path in paths.with_states() for node in path.starts]
            self.states, size = measure(explored + practised + running)
            path_bytes = sum(path.steps.nbytes for path in paths.by_root.values())
            self.size = size + path_bytes
            has_too_many = self.states > FULL * self._max_states or snapshot_share() > FULL
            if not has_too_many and self.size <= FULL * self._max_bytes:
                return True
            paths_take_more = len(practised) > len(explored) if has_too_many else path_bytes > size
            if paths and (not explored or (paths_take_more and len(paths) > 1)):
                paths.shrink()
            elif explored:
                for archive in archives:
                    archive.shrink()
            else:
                return False
