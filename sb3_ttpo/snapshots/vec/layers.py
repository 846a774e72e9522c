"""One env's share of the state of each VecEnv wrapper.

Arrays are replaced, not written to, since a wrapper may have handed its array to the learner.
"""

import copy
from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.snapshots.errors import refusal
from sb3_ttpo.snapshots.objects.declared import Guarded
from sb3_ttpo.snapshots.objects.kinds import Attributes, Catalogue, Unreachable

_STATELESS = (vec_env.VecTransposeImage, vec_env.VecExtractDictObs, vec_env.VecCheckNan, vec_env.VecVideoRecorder)
_PLUMBING = frozenset({"venv", "class_attributes", "reset_infos", "_seeds", "_options", "metadata", "recorded_frames"})


class Rows(Protocol):
    """Saves and restores one env's part of one layer."""

    def save(self, index: int) -> Any:
        """That env's part."""

    def load(self, index: int, state: Any, rewind_rng: bool) -> None:
        """Put it back, and leave the other envs' parts as they are."""


def _with_row(array: np.ndarray, index: int, row: Any) -> np.ndarray:
    array = array.copy()
    array[index] = row
    return array


class _Normalize:
    def __init__(self, layer: Any) -> None:
        self.layer = layer

    def save(self, index: int) -> Any:
        layer = self.layer
        obs, reward = layer.__dict__.get("old_obs"), layer.old_reward  # neither is filled until a reset and a step
        if obs is not None:
            obs = {key: part[index].copy() for key, part in obs.items()} if isinstance(obs, dict) else obs[index].copy()
        return layer.returns[index], obs, reward[index] if len(reward) > index else None

    def load(self, index: int, state: Any, rewind_rng: bool) -> None:
        layer = self.layer
        layer.returns[index], obs, reward = state
        if isinstance(obs, dict):
            layer.old_obs = {key: _with_row(part, index, obs[key]) for key, part in layer.old_obs.items()}
        elif obs is not None:
            layer.old_obs = _with_row(layer.old_obs, index, obs)
        if reward is not None:
            layer.old_reward = _with_row(layer.old_reward, index, reward)


class _Arrays:
    """Attributes that are known to have one row for each env."""

    def __init__(self, places: list[tuple[Any, str]]) -> None:
        self.places = places

    def save(self, index: int) -> Any:
        return [getattr(owner, name)[index].copy() for owner, name in self.places]

    def load(self, index: int, state: Any, rewind_rng: bool) -> None:
        for (owner, name), row in zip(self.places, state, strict=True):
            setattr(owner, name, _with_row(getattr(owner, name), index, row))


class DeclaredRows:
    """A layer with its own two methods."""

    def __init__(self, layer: VecEnv, catalogue: Catalogue) -> None:
        self.layer = layer
        self.catalogue = catalogue
        self.declaration: Any = catalogue.declaration_of(type(layer))

    def save(self, index: int) -> Any:
        return Guarded(copy.deepcopy(self.declaration.get_state(self.layer, index)), self.catalogue)

    def load(self, index: int, state: Any, rewind_rng: bool) -> None:
        self.declaration.set_state(self.layer, index, state.get(rewind_rng))


class GuessedRows:
    """An unknown wrapper: each array or list in it with one entry per env. The self-check tests the guess."""

    def __init__(self, layer: VecEnv, catalogue: Catalogue) -> None:
        self.layer = layer
        self.catalogue = catalogue
        self.skipped = _PLUMBING | catalogue.declaration_of(type(layer)).ignore

    def save(self, index: int) -> Any:
        return {path: copy.deepcopy(holder[key][index]) for path, holder, key in self._batches()}

    def load(self, index: int, state: Any, rewind_rng: bool) -> None:
        batches = {path: (holder, key) for path, holder, key in self._batches()}
        for path, row in state.items():
            if path not in batches:
                name = type(self.layer).__name__
                raise refusal(name, f"`{name}.{path}` no longer has one entry for each env", vectorized=True)
            holder, key = batches[path]
            holder[key] = copy.copy(holder[key])
            holder[key][index] = copy.deepcopy(row)

    def _batches(self) -> Iterator[tuple[str, Any, Any]]:
        attributes = vars(self.layer)
        todo: list[tuple[str, Any, Any]] = [(name, attributes, name) for name in attributes if name not in self.skipped]
        seen = set()
        for path, holder, key in todo:
            value = holder[key]
            kind = self.catalogue.kind_of(type(value))
            if isinstance(kind, Unreachable):
                name = type(self.layer).__name__
                problem = f"`{name}.{path}` is a `{type(value).__name__}` object, whose state is out of reach"
                raise refusal(name, problem, vectorized=True)
            if self._is_batch(value):
                yield path, holder, key
            elif id(value) not in seen:
                seen.add(id(value))
                if isinstance(value, (dict, list, deque)):
                    keys = value if isinstance(value, dict) else range(len(value))
                    todo += [(f"{path}[{inner!r}]", value, inner) for inner in keys]
                elif isinstance(kind, Attributes):
                    todo += [(f"{path}.{name}", vars(value), name) for name in vars(value)]

    def _is_batch(self, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.shape[:1] == (self.layer.num_envs,)
        return isinstance(value, list) and len(value) == self.layer.num_envs


def rows_of(layer: Any, catalogue: Catalogue) -> Rows | None:
    """How to save one VecEnv wrapper, or None if it has no state."""
    cls = type(layer)
    if catalogue.declaration_of(cls).get_state is not None:
        return DeclaredRows(layer, catalogue)
    if cls is vec_env.VecNormalize:
        return _Normalize(layer)
    if cls is vec_env.VecMonitor:
        return _Arrays([(layer, "episode_returns"), (layer, "episode_lengths")])
    if cls is vec_env.VecFrameStack:
        stacks = getattr(layer.stacked_obs, "sub_stacked_observations", {None: layer.stacked_obs})
        return _Arrays([(stack, "stacked_obs") for stack in stacks.values()])
    return None if cls in _STATELESS else GuessedRows(layer, catalogue)
