"""Exact snapshots of Gymnasium envs and SB3 VecEnv stacks, for use by hand. An env is restored whole, or refused."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.sim.errors import SnapshotError
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.host import Host
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.registry import register_snapshot
from sb3_ttpo.sim.simulator import Simulator
from sb3_ttpo.sim.verify import SnapshotReport
from sb3_ttpo.sim.workers.vec_env import SnapshotSubprocVecEnv

__all__ = [
    "SnapshotError",
    "SnapshotReport",
    "SnapshotSubprocVecEnv",
    "SnapshotWrapper",
    "VecSnapshot",
    "check_snapshots",
    "register_snapshot",
]


def _attached_host(env: gym.Env) -> Host:
    host = Host([env], TypeCatalogue())
    host.attach(np.inf, forgives=False)
    host.envs[0].is_by_hand = True
    return host


def _check(host: Host) -> SnapshotReport:
    host.look_anew()
    reports, _ = host.verify((), from_reset=True)
    if host.fault is not None:
        raise host.fault
    return reports[0]


class SnapshotWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds `save` and `restore` to an env, for your own planner. Make it the outermost wrapper.

    ```python
    env = SnapshotWrapper(gym.make("Hopper-v5"))
    env.reset()
    env.check()
    start = env.save()
    env.step(env.action_space.sample())
    env.restore(start)
    ```

    :param env: the env, with all its other wrappers
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._host: Host | None = _attached_host(env)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_host": None}  # It knows objects by identity, which a copy does not keep.

    @property
    def _own(self) -> Any:
        self._host = self._host or _attached_host(self.env)
        return self._host.envs[0]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env, as usual."""
        return self._own.env.reset(seed=seed, options=options)

    @property
    def replayed_steps(self) -> int:
        """Running total of the steps that restores have replayed (Box2D)."""
        return self._own.replayed_steps

    def save(self) -> Checkpoint:
        """The present state of the env and its wrappers. Drop the reference to free it."""
        return Checkpoint(0, None, None, self._own.save_by_hand(), self._own)

    def restore(self, snapshot: Checkpoint, *, rewind_rng: bool = True) -> None:
        """Go back to a saved state. Keep the observation of that state yourself.

        :param rewind_rng: also rewind the env's own random generators, so that the same actions give the same
            transitions. Global generators and running normaliser statistics are never rewound
        """
        if not isinstance(snapshot, Checkpoint) or snapshot.owner != self._own:
            raise ValueError(f"{snapshot!r} is not a snapshot of this env. Restore it into the env that it came from.")
        self._own.restore_by_hand(snapshot.snapshot, rewind_rng)

    def set_in_branch(self, in_branch: bool) -> None:
        """While true, the episode statistics and video wrappers inside this one record nothing."""
        self._own.set_in_branch(in_branch)

    def check(self) -> SnapshotReport:
        """Run `check_snapshots`. The globals that the env reads are taken as they now stand."""
        return _check(self._own.host)


class VecSnapshot:
    """Saves and restores single envs of a VecEnv stack, in place: keep stepping the VecEnv that you passed.

    ```python
    with VecSnapshot(venv) as snapshots:
        venv.reset()
        snapshots.check()
        start = snapshots.save(0)
        venv.step(actions)
        snapshots.restore(0, start)
    ```

    It can be built before a reset or in the middle of an episode. In the second case, look at `needs_reset`.

    :param venv: a ``DummyVecEnv`` or ``SubprocVecEnv`` under any wrappers, or a VecEnv with the two snapshot methods
    """

    def __init__(self, venv: VecEnv) -> None:
        if not isinstance(venv, VecEnv):
            raise TypeError(f"VecSnapshot takes a VecEnv, not {type(venv).__name__}. For one env, use SnapshotWrapper.")
        self.venv, self._simulator = venv, Simulator(venv)
        self._simulator.attach()
        self._stack = self._simulator.stack
        self._edits: list[list[Callable[..., Any]]] = [[] for _ in range(venv.num_envs)]

    @property
    def needs_reset(self) -> bool:
        """Whether the VecEnv must be reset before a `save`: so it is where an env is restored by replay."""
        return any(host.needs_reset() for host in self._stack.hosts)

    @property
    def replayed_steps(self) -> int:
        """Running total of the steps that restores have replayed (Box2D). They are not training data."""
        return sum(env.replayed_steps for env in self._stack.envs)

    def _check_open(self) -> None:
        if not self._simulator.is_attached:
            raise RuntimeError("This VecSnapshot is closed. Build a new one.")

    def save(self, index: int) -> Checkpoint:
        """The present state of env ``index``. Call it before acting: a step that ends an episode also resets."""
        self._check_open()
        state = self._stack.envs[index].save_by_hand() if self._stack.envs else None
        return Checkpoint(index, None, None, (state, self._stack.save_rows(index)), self)

    def restore(self, index: int, snapshot: Checkpoint, *, rewind_rng: bool = True) -> None:
        """Put env ``index`` back in a saved state. Keep the observation of that state yourself.

        :param rewind_rng: also rewind the env's own random generators, so that the same actions give the same
            transitions. Global generators and running normaliser statistics are never rewound
        """
        self._check_open()
        if not isinstance(snapshot, Checkpoint) or snapshot.owner is not self:
            raise ValueError(f"{snapshot!r} was not saved by this VecSnapshot, so it cannot restore it.")
        if snapshot.env != index:
            raise ValueError(f"This snapshot is of env {snapshot.env}. It cannot be restored into env {index}.")
        if not self._stack.check_layers():
            self._stack.raise_fault()
        if self._stack.envs:
            self._stack.envs[index].restore_by_hand(snapshot.snapshot[0], rewind_rng)
        self._stack.load_rows(index, snapshot.snapshot[1])

    def set_in_branch(self, index: int, in_branch: bool) -> None:
        """While true, episode statistics and videos record nothing of env ``index``.

        Set it before restoring the state that a branch starts from, and clear it after restoring the trunk. Calls of
        ``set_attr`` or ``env_method`` in between are then made again, since the restore undid them.
        """
        stack, base = self._stack, self.venv.unwrapped
        Hook.remove_all([base], self)
        stack.set_muted(index, in_branch)
        if stack.envs:
            stack.envs[index].set_in_branch(in_branch)
        while self._edits[index] and not in_branch:
            self._edits[index].pop(0)(indices=[index])
        if stack.is_muted.any():
            Hook(base, "set_attr", self._on_set_attr, self)
            Hook(base, "env_method", self._on_edit, self)

    def _on_set_attr(self, method: Any, attr_name: str, value: Any, indices: Any = None) -> Any:
        return self._on_edit(method, attr_name, value, indices=indices)

    def _on_edit(self, method: Any, name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        targets = np.arange(self.venv.num_envs) if indices is None else np.atleast_1d(indices)
        for index in targets[self._stack.is_muted[targets]]:
            if name not in ("action_masks", "step", "reset", "render", "close"):
                self._edits[index].append(partial(method, name, *args, **kwargs))
        return method(name, *args, indices=indices, **kwargs)

    def check(self) -> SnapshotReport:
        """Run `check_snapshots`."""
        self._check_open()
        return self._simulator.check_now()

    def accept_edits(self) -> None:
        """Take the globals and shared objects that the envs read as they now stand. A change is otherwise an error."""
        self._stack.look_anew()

    def close(self) -> None:
        """Un-mute all envs and let go of the workers. It can be called twice, and when a worker has died."""
        Hook.remove_all([self.venv.unwrapped], self)
        self._simulator.detach()

    def __enter__(self) -> "VecSnapshot":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def check_snapshots(env: gym.Env | VecEnv) -> SnapshotReport:
    """Find out whether an env can be put back whole, and whether its transitions are deterministic.

    It looks at all that the env can reach. Then it saves, plays on, disturbs the env, restores, replays and compares.
    The env, its records and all random streams end up as they were, but one that is restored by replay needs a reset.

    :param env: a Gymnasium env or a VecEnv, reset or not
    :raises SnapshotError: naming the layer and, where it can, the attribute that is out of reach
    """
    if isinstance(env, VecEnv):
        with VecSnapshot(env) as snapshots:
            return snapshots.check()
    if not isinstance(env, gym.Env):
        raise TypeError(f"check_snapshots takes a Gymnasium env or a VecEnv, not {env!r}. Build one with `gym.make`.")
    if isinstance(env, SnapshotWrapper):
        return env.check()
    host = _attached_host(env)
    try:
        return _check(host)
    finally:
        host.detach()
