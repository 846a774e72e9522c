"""A VecEnv with all its wrappers, as the parts that are saved: its envs, wherever they run, and each layer's rows."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper

from sb3_ttpo.sim import io_watch, recorders
from sb3_ttpo.sim.budget import Memory
from sb3_ttpo.sim.errors import SnapshotError, refusal
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.host import Edit, Host
from sb3_ttpo.sim.layers import DeclaredRows, NormalizeRows, UnknownRows, rows_of
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.objects.graph import Survey
from sb3_ttpo.sim.outside import Outside
from sb3_ttpo.sim.replay import UNREADABLE
from sb3_ttpo.sim.vector import GymnasiumVectorEnv
from sb3_ttpo.sim.workers.client import RemoteHost


class Stack:
    """:raises SnapshotError: if the envs are out of reach"""

    def __init__(self, venv: VecEnv) -> None:
        self.venv, self.catalogue, self.layers = venv, TypeCatalogue(), [venv]
        while isinstance(self.layers[-1], VecEnvWrapper):
            self.layers.append(self.layers[-1].venv)
        base = self.layers[-1]
        self.hosts: list[Any] = []
        """One for each process. A VecEnv with its own two methods has none."""
        if self.catalogue.declaration_of(type(base)).get_state is None:
            if isinstance(base, DummyVecEnv):
                self.hosts = [Host(base.envs, self.catalogue)]
            elif isinstance(base, SubprocVecEnv):
                self.hosts = [RemoteHost(base, index) for index in range(base.num_envs)]
            else:
                problem = "it is neither a DummyVecEnv nor a SubprocVecEnv, so its envs are out of reach"
                owner = base.env if isinstance(base, GymnasiumVectorEnv) else base
                raise refusal(type(owner).__name__, problem, vectorized=True)
        self.envs: list[Any] = [env for host in self.hosts for env in host.envs]
        self.rows: list[Any] = [rows for layer in self.layers if (rows := rows_of(layer, self.catalogue)) is not None]
        self.declared = [rows for rows in self.rows if isinstance(rows, DeclaredRows)]
        self.unknown = [rows for rows in self.rows if isinstance(rows, UnknownRows)]
        self.normalizers = [rows for rows in self.rows if isinstance(rows, NormalizeRows)]
        self.is_muted = np.zeros(venv.num_envs, dtype=bool)
        self._fault: SnapshotError | None = None
        self._outside, self._rest, self._is_stale = Outside(self.catalogue, Memory()), dict[str, Any](), True
        self._lent: list[Any] | None = None

    def attach(self, max_bytes: float = np.inf, forgives: bool = False) -> bool:
        """Returns False if a worker has since been taken over, and holds no snapshots of ours."""
        Hook.remove_all(self.layers, self)
        for layer in self.layers if self.unknown else ():
            listener = self._on_io if any(rows.layer is layer for rows in self.unknown) else None
            for name in ("step_async", "step_wait", "reset"):
                Hook(layer, name, lambda *args, to=listener, **kwargs: io_watch.watched(to, *args, **kwargs), self)
        return all([host.attach(max_bytes / len(self.hosts), forgives) is not False for host in self.hosts])  # noqa: C419

    def detach(self) -> None:
        """Leave nothing of ours in the VecEnv. It can be called twice, and when a worker has died."""
        self.is_muted[:] = False
        recorders.unmute(self.layers)
        Hook.remove_all(self.layers, self)
        for host in self.hosts:
            with contextlib.suppress(Exception):  # An error here would hide the one that ended the training.
                host.detach()

    def _on_io(self, event: str) -> None:
        self._fail(f"its step or reset does I/O ({event})")

    def _fail(self, problem: str) -> None:
        self._fault = self._fault or refusal(type(self.unknown[0].layer).__name__, problem, vectorized=True)

    def check_layers(self) -> bool:
        """Whether all that the user's own layers hold, other than their rows, is unchanged."""
        if not self.unknown or self._fault is not None:
            return self._fault is None
        self._rest.clear()
        self._rest.update(item for rows in self.unknown for item in rows.rest().items())
        if self._is_stale:
            survey = Survey(self.catalogue, self._rest.values())
            self._outside.find([survey], [rows.layer for rows in self.unknown], [self._rest])
            self._before, self._is_stale = dict(self._rest), False
            for obj in (obj for role in UNREADABLE for obj in survey.roles[role]):  # type: ignore[index]
                self._fail(f"it holds a `{type(obj).__name__}`, whose state is out of reach")
            if problem := self._outside.why_unsafe():
                self._fail(problem)
        elif (changed := self._outside.first_change()) is not None:
            paths = [path for path, each in self._rest.items() if each is changed or each is not self._before.get(path)]
            self._fail(
                f"{f'`{paths[0]}`, which is not per env,' if paths else self._outside.name(changed)} has changed"
            )
        return self._fault is None

    def poll(self) -> tuple[SnapshotError | None, bool]:
        """The first fault, and whether an env has lost its trunk since the last call."""
        answers = [(self._fault, False), *(host.poll() for host in self.hosts)]
        return next((fault for fault, _ in answers if fault), None), any(is_lost for _, is_lost in answers)

    def raise_fault(self, index: int | None = None) -> None:
        """:param index: ask only this env's process"""
        hosts = self.hosts if index is None or len(self.hosts) < 2 else [self.hosts[index]]
        for fault in (self._fault, *(host.fault for host in hosts)):
            if fault is not None:
                raise fault

    def look_anew(self) -> None:
        """Take everything as it now stands."""
        self._fault, self._is_stale = None, True
        self.check_layers()
        for host in self.hosts:
            host.look_anew()

    def save_rows(self, index: int) -> list[Any]:
        if self.unknown:
            self.check_layers()
        return [rows.save(index) for rows in self.rows]

    def load_rows(self, index: int, states: list[Any]) -> None:
        for rows, state in zip(self.rows, states, strict=True):
            rows.load(index, state)

    def set_muted(self, index: int | slice, is_muted: bool) -> None:
        """Keep envs out of the statistics and videos of the VecEnv's wrappers."""
        self.is_muted[index] = is_muted
        recorders.unmute(self.layers)
        if self.is_muted.any():
            recorders.mute_vectorized(self.layers, self.is_muted)

    def lend(self) -> None:
        """As `Host.lend`."""
        self.check_layers()
        indices = range(self.venv.num_envs)
        self._lent = [(rows, i, rows.save(i)) for rows in self.declared for i in indices]
        for host in self.hosts:
            host.lend()

    def take_back(self, is_in_rollout: bool) -> Edit | None:
        """As `Host.take_back`."""
        edits = [edit for host in self.hosts if (edit := host.take_back(is_in_rollout)) is not None]
        changed = [rows for rows, index, state in self._lent or () if rows.has_changed(index, state)]
        fault, self._lent = self._fault, None
        if not self.check_layers() and fault is None:  # It was not their own steps that changed them.
            self._fault, self._is_stale, changed = None, True, [*changed, *self.unknown]
        edits += [Edit(type(rows.layer).__name__) for rows in changed[:1]]
        name = next((edit.changed for edit in edits if edit.changed), None)
        was_reset, is_play = any(edit.was_reset for edit in edits), all(edit.is_play for edit in edits)
        return Edit(name, was_reset, is_play) if edits else None

    def for_each(self, function: Callable[[int], Any]) -> None:
        """Call it for every env even if some fail, so that one dead worker does not leave the others in a branch."""
        errors = []
        for index in range(self.venv.num_envs):
            try:
                function(index)
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]
