"""`VecSnapshot`: snapshots of one env at a time, through a whole VecEnv stack."""

import contextlib
import copy
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from sb3_ttpo.snapshots import recorders
from sb3_ttpo.snapshots.check.probe import SnapshotReport
from sb3_ttpo.snapshots.dispatch import TypeCatalogue
from sb3_ttpo.snapshots.env import leave_shared_objects_alone
from sb3_ttpo.snapshots.errors import refusal
from sb3_ttpo.snapshots.guard.edits import Call
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.declared import contradicts
from sb3_ttpo.snapshots.objects.kinds import Catalogue
from sb3_ttpo.snapshots.undo import Undo
from sb3_ttpo.snapshots.vec.hosts import Host, local_hosts
from sb3_ttpo.snapshots.vec.layers import DeclaredRows, Rows, rows_of
from sb3_ttpo.snapshots.vec.stack_check import check_stack
from sb3_ttpo.snapshots.vec.subproc import remote_hosts

# Calls that play or show the env, rather than edit it.
_NO_EDITS = ("action_masks", "step", "reset", "render", "close")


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
        self.undo = Undo()
        self._is_switching = False
        self._calls: list[list[Any]] = [[] for _ in range(venv.num_envs)]  # to make again, where there are no hosts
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
        self._load_rows(snapshot, rewind_rng)

    def _load_rows(self, snapshot: VecEnvSnapshot, rewind_rng: bool) -> None:
        for rows, state in zip(self.rows, snapshot.rows, strict=True):
            rows.load(snapshot.index, state, rewind_rng)

    def set_in_branch(self, index: int, in_branch: bool) -> None:
        """While true, episode statistics and videos record nothing of env ``index``.

        Set it before restoring the state that a branch starts from, and clear it after restoring the trunk. Changes
        that ``set_attr`` or ``env_method`` made in between are then made again, since the restore undid them.
        """
        if self.in_branch[index] == in_branch:
            return
        self.set_muted(index, in_branch)
        if self.hosts:
            (self.hosts[index].edits.begin_detour if in_branch else self.hosts[index].edits.end_detour)()
        self._repeat_calls(index)

    def set_muted(self, index: int, is_muted: bool) -> None:
        """The part of `set_in_branch` that concerns statistics and videos."""
        was_any, was_cut_short, self._is_switching = self.in_branch.any(), self._is_switching, True
        self.in_branch[index] = is_muted
        if was_cut_short or was_any != self.in_branch.any():
            recorders.unmute(self.layers)
            if self.in_branch.any():
                recorders.mute_vectorized(self.layers, self.in_branch)
            if self._watches_only_in_branches():
                Hook.remove_tagged(self.layers, self)
                if self.in_branch.any():
                    self._watch_calls()
        if self.hosts:
            self.hosts[index].set_in_branch(bool(is_muted))
        self._is_switching = False

    def _watches_only_in_branches(self) -> bool:
        return True

    def _watch_calls(self) -> None:
        Hook(self.layers[-1], "set_attr", self._on_set_attr, self)
        Hook(self.layers[-1], "env_method", self._on_env_method, self)

    def _on_set_attr(self, method: Any, attr_name: str, value: Any, indices: Any = None) -> Any:
        return self._edit(method, (attr_name, value), {}, indices, is_method=False)

    def _on_env_method(self, method: Any, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if method_name in _NO_EDITS:
            return method(method_name, *args, indices=indices, **kwargs)
        return self._edit(method, (method_name, *args), kwargs, indices, is_method=True)

    def _edit(self, method: Any, args: tuple[Any, ...], kwargs: dict[str, Any], indices: Any, is_method: bool) -> Any:
        """Make a call that may change the envs, and note what it does change."""
        indices = indices if indices is None or isinstance(indices, int | np.integer) else list(indices)
        targets = list(range(self.venv.num_envs)) if indices is None else np.atleast_1d(indices).tolist()
        if not self.hosts:
            return self._edit_without_hosts(method, args, kwargs, indices, targets, is_method)
        calls: list[Call | None] = [None] * len(targets)
        for index in targets:
            self.hosts[index].edits.look()
        try:
            results = method(*args, **kwargs, indices=indices)
            if is_method:
                name = args[0]
                calls = [Call(name, args[1:], kwargs, name.startswith("set_") or each is None) for each in results]
        finally:
            for index, call in zip(targets, calls, strict=True):
                self.hosts[index].edits.compare(call)
        if len(targets) > 1 and any(self.catalogue.kind_of(type(each)) for each in (*args, *kwargs.values())):
            leave_shared_objects_alone([host for host in self.hosts if isinstance(host, Host)])
        return results

    def _edit_without_hosts(
        self, method: Any, args: Any, kwargs: Any, indices: Any, targets: list[int], is_method: bool
    ) -> Any:
        base: Any = self.rows[-1]
        away = [index for index in targets if self.in_branch[index]]
        before = [copy.deepcopy(base.declaration.get_state(base.layer, index)) for index in away]
        results = method(*args, **kwargs, indices=indices)
        for index, state in zip(away, before, strict=True):
            seems_to_set = not is_method or args[0].startswith("set_") or results[targets.index(index)] is None
            if seems_to_set or contradicts(state, base.declaration.get_state(base.layer, index)):
                self._calls[index].append((method, args, kwargs))
        return results

    def _repeat_calls(self, index: int) -> None:
        calls, self._calls[index] = self._calls[index], []
        for method, args, kwargs in calls:
            method(*args, **kwargs, indices=[index])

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
        self.in_branch[:] = False
        recorders.unmute(self.layers)
        Hook.remove_tagged(self.layers, self)
        for host in self.hosts:
            with contextlib.suppress(Exception):  # an error here would hide the one that ended the training
                host.close()
        self._closed = True

    def __enter__(self) -> "VecSnapshot":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
