"""The self-check of a VecEnv stack: each env by itself, then the whole stack if it has layers that we do not know."""

import copy
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.snapshots.check.probe import ActionSampler, Mismatch, Plan, SnapshotReport, run_probe
from sb3_ttpo.snapshots.check.surroundings import Surroundings
from sb3_ttpo.snapshots.env import leave_shared_objects_alone
from sb3_ttpo.snapshots.errors import refusal
from sb3_ttpo.snapshots.objects.graph import StateGraph
from sb3_ttpo.snapshots.objects.kinds import Catalogue
from sb3_ttpo.snapshots.undo import Undo
from sb3_ttpo.snapshots.vec.hosts import Host
from sb3_ttpo.snapshots.vec.layers import DeclaredRows, GuessedRows, Rows

_PLAN = Plan(windows=(6, 1, 12, 1, 64), noise_steps=128)
_NOT_COPIED = ("class_attributes", "envs", "remotes", "work_remotes", "processes", "recorded_frames", "_pool")


class Stack(Protocol):
    """What the check uses of a `VecSnapshot`."""

    venv: VecEnv
    catalogue: Catalogue
    layers: list[VecEnv]
    rows: list[Rows]
    hosts: list[Any]
    in_branch: np.ndarray
    undo: Undo

    def save(self, index: int) -> Any: ...
    def restore(self, index: int, snapshot: Any, *, rewind_rng: bool) -> None: ...
    def set_muted(self, index: int, in_branch: bool) -> None: ...


def check_stack(snapshots: Stack) -> SnapshotReport:
    """See `VecSnapshot.check`."""
    leave_shared_objects_alone([host for host in snapshots.hosts if isinstance(host, Host)])
    reports = []
    details: dict[Any, Any] = {}
    for host in snapshots.hosts:
        signature = host.signature()
        report, details[signature] = host.check(details.get(signature))
        reports.append(report)
    layers = [rows.layer for rows in snapshots.rows if isinstance(rows, (DeclaredRows, GuessedRows))]
    if not _is_from_library(snapshots.layers[-1]) and snapshots.layers[-1] not in layers:
        layers.append(snapshots.layers[-1])
    noisy = [type(layer).__name__ for layer in layers if snapshots.catalogue.declaration_of(type(layer)).noisy]
    if noisy:
        reports.append(SnapshotReport(False, f"{noisy[0]} is declared noisy, so no replay was compared"))
    elif layers and not any(host.is_noisy() for host in snapshots.hosts):
        reports.append(_check_layers(snapshots, layers))
    return min(reports, key=lambda report: report.deterministic)


def _is_from_library(layer: Any) -> bool:
    return type(layer).__module__.startswith(("stable_baselines3.", "sb3_ttpo."))


class _StackSubject:
    """`probe.Subject` for all envs of a VecEnv at once."""

    def __init__(self, snapshots: Stack, surroundings: Surroundings) -> None:
        self.snapshots = snapshots
        self.venv = snapshots.venv
        self.surroundings = surroundings
        self.sampler = ActionSampler(self.venv.action_space)
        self._has_asked = False
        self.has_masks = bool(snapshots.hosts) and all(host.has_masks() for host in snapshots.hosts)

    def reset(self) -> None:
        self.venv.reset()

    def draw_action(self) -> Any:
        masks = self.venv.env_method("action_masks") if self.has_masks else [None] * self.venv.num_envs
        self._has_asked = True
        return np.array([self.sampler.draw(mask) for mask in masks])

    def step(self, action: Any) -> tuple[dict[str, Any], bool]:
        if self.has_masks and not self._has_asked:  # A mask may be drawn at random, so a replay must ask for it too.
            self.venv.env_method("action_masks")
        self._has_asked = False
        observations, rewards, dones, infos = self.venv.step(action)
        # The first observation of a new episode may be random in any way that it likes.
        seen = [info.get("terminal_observation", 0) for info in infos] if dones.any() else observations
        return copy.deepcopy({"observation": seen, "reward": rewards, "ending": dones}), bool(dones.any())

    def save(self) -> Any:
        states = [self.snapshots.save(index) for index in range(self.venv.num_envs)]
        return states, [host.mark() for host in self.snapshots.hosts], self.surroundings.mark()

    def restore(self, point: Any, rewind_rng: bool) -> None:
        states, marks, own_mark = point
        for index, state in enumerate(states):
            self.snapshots.restore(index, state, rewind_rng=rewind_rng)
        for host, mark in zip(self.snapshots.hosts, marks, strict=True):
            host.rewind(mark, rewind_rng)
        self.surroundings.rewind(own_mark, rewind_rng)

    def drew_since(self, point: Any) -> bool:
        return bool(self.surroundings.drawn_since(point[2]))  # the envs' own streams were tested one by one


def _set_attributes(layer: Any, attributes: dict[str, Any]) -> None:
    vars(layer).clear()
    vars(layer).update(attributes)


def leave_no_trace_in_stack(snapshots: Stack) -> Surroundings:
    """Whatever is done to the VecEnv from here on goes unrecorded, and is undone with ``snapshots.undo``."""
    graph, undo = StateGraph(snapshots.catalogue, lenient=True), snapshots.undo
    indices = range(snapshots.venv.num_envs)
    for host in snapshots.hosts:
        undo.push(host.finish_undoing)
        host.begin_trial()
    for index in indices:
        undo.push(snapshots.set_muted, index, bool(snapshots.in_branch[index]))
        snapshots.set_muted(index, True)

    attributes = [dict(vars(layer)) for layer in snapshots.layers]
    values = [value for each in attributes for name, value in each.items() if name not in _NOT_COPIED]
    held = [*snapshots.layers, *(node.obj for node in graph.survey(values))]
    surroundings = Surroundings(snapshots.catalogue, held, streams=True)
    undo.push(surroundings.close)
    undo.push(surroundings.rewind, surroundings.mark())
    for layer, saved in zip(snapshots.layers, attributes, strict=True):
        undo.push(_set_attributes, layer, saved)
    undo.push(graph.load, graph.save(values))
    for rows in snapshots.rows:
        for index in indices if isinstance(rows, DeclaredRows) else ():
            undo.push(rows.load, index, rows.save(index), True)
    return surroundings


def _check_layers(snapshots: Stack, suspects: list[Any]) -> SnapshotReport:
    attributes = [dict(vars(layer)) for layer in snapshots.layers]
    with snapshots.undo.scope():
        surroundings = leave_no_trace_in_stack(snapshots)
        try:
            return run_probe(_StackSubject(snapshots, surroundings), _PLAN)
        except Mismatch as mismatch:
            changed = [
                f"`{type(layer).__name__}.{name}`"
                for layer, saved in zip(snapshots.layers, attributes, strict=True)
                if layer in suspects
                for name, value in vars(layer).items()
                if isinstance(value, (int, float, np.generic)) and value != saved.get(name)
            ]
            hint = f". A restore of one env cannot roll back {', '.join(changed)}" if changed else ""
            names = " or ".join(type(layer).__name__ for layer in suspects)
            raise refusal(names, f"{mismatch}, though each env alone is exact{hint}", vectorized=True) from None
