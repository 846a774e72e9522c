"""`VecSnapshot`: snapshots of one env at a time, through a whole VecEnv stack."""

import contextlib
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from sb3_ttpo.snapshots import recorders
from sb3_ttpo.snapshots.check.probe import SnapshotReport
from sb3_ttpo.snapshots.dispatch import TypeCatalogue
from sb3_ttpo.snapshots.errors import refusal
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.kinds import Catalogue
from sb3_ttpo.snapshots.vec.hosts import local_hosts
from sb3_ttpo.snapshots.vec.layers import DeclaredRows, Rows, rows_of
from sb3_ttpo.snapshots.vec.stack_check import check_stack
from sb3_ttpo.snapshots.vec.subproc import remote_hosts


def _is_setter(args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> bool:
    """Whether an ``env_method`` call was made for its effect."""
    name = args[0] if args else kwargs["method_name"]
    return name.startswith("set_") or (result is None and name not in ("render", "close"))


class VecEnvSnapshot:
    """The state of one env of a VecEnv, through all layers. Drop the reference to free it."""

    __slots__ = ("__weakref__", "env_state", "index", "owner", "rows")

    def __init__(self, owner: "VecSnapshot", index: int, env_state: Any, rows: tuple[Any, ...]) -> None:
        self.owner = owner
        self.index = index
        self.env_state = env_state
        self.rows = rows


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
        self.venv = venv
        catalogue = TypeCatalogue()
        self.catalogue: Catalogue = catalogue
        self.layers = [venv]
        while isinstance(self.layers[-1], VecEnvWrapper):
            self.layers.append(self.layers[-1].venv)
        *wrappers, base = self.layers
        self.rows: list[Rows] = [rows for layer in wrappers if (rows := rows_of(layer, catalogue)) is not None]
        self.hosts: list[Any] = []
        if catalogue.declaration_of(type(base)).get_state is not None:
            self.rows.append(DeclaredRows(base, catalogue))
        elif isinstance(base, DummyVecEnv):
            self.hosts = local_hosts(base.envs, catalogue)
        elif isinstance(base, SubprocVecEnv):
            self.hosts = remote_hosts(base)
        else:
            problem = "it is neither a DummyVecEnv nor a SubprocVecEnv, so its envs are out of reach"
            raise refusal(type(base).__name__, problem, vectorized=True)
        self.in_branch = np.zeros(venv.num_envs, dtype=bool)
        self._hooks: list[Hook] = []
        self._settings: list[list[Any]] = [[] for _ in range(venv.num_envs)]
        self._closed = False

    @property
    def needs_reset(self) -> bool:
        """Whether the VecEnv must be reset before the first `save` or `check`.

        It is true of envs that are restored by replay (Box2D, ALE's own sticky actions) until they have been reset
        once under any `VecSnapshot`. For all other envs it is always false.
        """
        return any(host.needs_reset for host in self.hosts)

    @property
    def replayed_steps(self) -> int:
        """Running total of the steps that restores have replayed (Box2D). They are not training data."""
        return sum(host.replayed_steps for host in self.hosts)

    def save(self, index: int) -> VecEnvSnapshot:
        """The present state of env ``index``. Call it before acting: a step that ends an episode also resets."""
        if self._closed:
            raise RuntimeError("This VecSnapshot is closed. Build a new one.")
        env_state = self.hosts[index].save() if self.hosts else None
        return VecEnvSnapshot(self, index, env_state, tuple([rows.save(index) for rows in self.rows]))

    def restore(self, index: int, snapshot: VecEnvSnapshot, *, rewind_rng: bool = True) -> None:
        """Put env ``index`` back in a saved state. Keep the observation of that state yourself.

        :param rewind_rng: also rewind the env's own random generators, so that the same actions give the same
            transitions. Global generators and running normaliser statistics are never rewound
        """
        if self._closed:
            raise RuntimeError("This VecSnapshot is closed. Build a new one.")
        if not isinstance(snapshot, VecEnvSnapshot) or snapshot.owner is not self:
            raise ValueError(f"{snapshot!r} was not saved by this VecSnapshot, so it cannot restore it.")
        if snapshot.index != index:
            raise ValueError(f"This snapshot is of env {snapshot.index}. It cannot be restored into env {index}.")
        if self.hosts:
            self.hosts[index].restore(snapshot.env_state, rewind_rng)
        for rows, state in zip(self.rows, snapshot.rows, strict=True):
            rows.load(index, state, rewind_rng)

    def set_in_branch(self, index: int, in_branch: bool) -> None:
        """While true, episode statistics and videos record nothing of env ``index``.

        Set it before restoring the state that a branch starts from, and clear it after restoring the trunk. Settings
        that ``set_attr`` or ``env_method`` made in between are then made again, since the restore undid them.
        """
        if self.in_branch[index] == in_branch:
            return
        self.in_branch[index] = in_branch
        if not self.in_branch.any():
            self._remove_hooks()
        elif not self._hooks:
            self._hooks = recorders.mute_vectorized(self.layers, self.in_branch)
            self._hooks += [Hook(self.layers[-1], name, self._noting(name)) for name in ("set_attr", "env_method")]
        if self.hosts:
            self.hosts[index].set_in_branch(bool(in_branch))
        settings, self._settings[index] = self._settings[index], []
        for method, args, kwargs in settings:
            method(*args, **kwargs, indices=[index])

    def _noting(self, name: str) -> Any:
        def call(method: Any, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
            if name == "set_attr" and len(args) == 3:
                indices, args = args[2], args[:2]
            results = method(*args, **kwargs, indices=indices)
            targets = range(self.venv.num_envs) if indices is None else np.atleast_1d(indices).tolist()
            for position, index in enumerate(targets):
                if self.in_branch[index] and (name == "set_attr" or _is_setter(args, kwargs, results[position])):
                    self._settings[index].append((method, args, kwargs))
            return results

        return call

    def check(self) -> SnapshotReport:
        """Prove that every env restores exactly, and find out whether transitions are deterministic.

        It leaves no trace in the envs, random streams, logs, videos or statistics. It also finds the large tables
        that snapshots can leave out, so call it before the first `save`.

        :raises SnapshotError: naming the layer and, where it can, the attribute that is out of reach
        """
        return check_stack(self)

    def accept_edits(self) -> None:
        """Take the envs' large tables as they now stand. No snapshot holds them, so a change is otherwise an error."""
        for host in self.hosts:
            host.accept_edits()

    def close(self) -> None:
        """Un-mute all envs and let go of the workers. It can be called twice, and when a worker has died."""
        if self._closed:
            return
        self._closed = True
        self.in_branch[:] = False
        self._remove_hooks()
        for host in self.hosts:
            with contextlib.suppress(Exception):  # an error here would hide the one that ended the training
                host.close()

    def _remove_hooks(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def __enter__(self) -> "VecSnapshot":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
