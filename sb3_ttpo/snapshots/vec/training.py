"""`TrainingSnapshots`: a `VecSnapshot` whose envs each have a `Guard`."""

from collections.abc import Callable
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.snapshots.errors import SnapshotError
from sb3_ttpo.snapshots.guard.guard import Costs
from sb3_ttpo.snapshots.guard.remedies import REMEDIES
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.vec.hosts import Host
from sb3_ttpo.snapshots.vec.snapshot import VecEnvSnapshot, VecSnapshot


class TrainingSnapshots(VecSnapshot):
    """A VecEnv with its own two snapshot methods has no envs that we can reach, so it has no guards."""

    def __init__(self, venv: VecEnv, is_first: bool) -> None:
        take_over(venv)
        self.is_in_rollout = False
        super().__init__(venv)
        self.guards = [host.start_guard(is_first) for host in self.hosts]
        self._local_edits = [host.edits for host in self.hosts if isinstance(host, Host)]
        self._watch_calls()

    def _watches_only_in_branches(self) -> bool:
        return False

    def save_point(self, index: int, in_full: bool = False) -> VecEnvSnapshot:
        state = self.guards[index].save(in_full) if self.guards else None
        return VecEnvSnapshot(self, index, state, tuple([rows.save(index) for rows in self.rows]))

    def start(self, point: VecEnvSnapshot, same_luck: bool) -> None:
        if self.guards:
            self.guards[point.index].start(point.env_state, same_luck)
        self._load_rows(point, same_luck)

    def resume(self, trunk: VecEnvSnapshot) -> None:
        if self.guards:
            self.guards[trunk.index].resume(trunk.env_state)
        self._load_rows(trunk, rewind_rng=False)
        self.set_muted(trunk.index, False)
        self._repeat_calls(trunk.index)

    def put_back(self, point: VecEnvSnapshot) -> None:
        if self.guards:
            self.guards[point.index].put_back(point.env_state)
        self._load_rows(point, rewind_rng=False)

    def has_time(self, index: int) -> bool:
        return not self.guards or self.guards[index].has_time()

    def can_save(self, index: int) -> bool:
        return not self.guards or self.guards[index].can_save()

    def memory_share(self) -> float:
        """Of the env that is nearest to its cap."""
        return max((guard.memory_share() for guard in self.guards), default=0.0)

    @property
    def has_lost_the_env(self) -> bool:
        return self._closed or any(guard.is_closed() for guard in self.guards)

    def begin_rollout(self, allowance: float, max_bytes: float, luck_seed: int | None = None) -> None:
        """As ``Guard.begin_rollout``, but ``max_bytes`` is for all envs."""
        self.is_in_rollout = True
        for index, guard in enumerate(self.guards):
            seed = None if luck_seed is None else luck_seed + index
            guard.begin_rollout(allowance, max_bytes / len(self.guards), seed)

    def stand_by(self) -> None:
        self.is_in_rollout = False
        for guard in self.guards if not self._closed else ():
            guard.stand_by()

    def watching_for_edits(self, callback: Callable[[], bool]) -> bool:
        """An env in a worker can only be edited through the VecEnv, whose methods are always watched."""
        for edits in self._local_edits:
            edits.look()
        try:
            return callback()
        finally:
            for edits in self._local_edits:
                edits.compare()

    def end_rollout(self) -> list[Costs]:
        return [guard.end_rollout() for guard in self.guards]

    def finish_undoing(self) -> None:
        """After an interruption, end whatever check or audit was under way."""
        self.undo[:0] = [host.finish_undoing for host in self.hosts]
        self.undo.unwind()

    def repair(self, fault: SnapshotError) -> str:
        """Change to another way of restoring, and say which. The envs must be reset next.

        :raises SnapshotError: if there is none
        """
        remedies: dict[Any, str] = {}
        signatures = [host.signature() for host in self.hosts]
        for signature, guard in zip(signatures, self.guards, strict=True):
            if (remedy := guard.choose_remedy()) is not None:
                remedies.setdefault(signature, remedy)
        if not remedies:
            raise fault
        drawn = [stream for host in self.hosts if isinstance(host, Host) for stream in host.drawn_streams]
        for signature, host, guard in zip(signatures, self.hosts, self.guards, strict=True):
            if signature in remedies:
                if isinstance(host, Host):
                    host.drawn_streams = list({id(stream): stream for stream in drawn}.values())
                guard.apply_remedy(remedies[signature])
        return " and ".join(REMEDIES[remedy] for remedy in dict.fromkeys(remedies.values()))


def take_over(venv: VecEnv) -> None:
    """Make a model that has kept states of this VecEnv since its last ``learn`` let go of them."""
    earlier = Hook.find_watcher(venv.unwrapped, "env_method", TrainingSnapshots)
    if earlier is not None and earlier.is_in_rollout:
        raise RuntimeError("A model is training on this env, so nothing else can search in it. Use another env.")
    if earlier is not None:
        earlier.close()
