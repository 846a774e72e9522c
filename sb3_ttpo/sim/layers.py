"""One env's part of the state of each VecEnv wrapper.

Arrays are replaced, not written to, since a wrapper may have handed its array to the learner.
"""

import copy
from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.observations import take, with_row
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects.catalogue import SPACES, TypeCatalogue
from sb3_ttpo.sim.objects.declared import Declared
from sb3_ttpo.sim.objects.kinds import Attributes
from sb3_ttpo.sim.objects.packages import package_of, words

# SB3's own attributes that hold no episode's state.
_PLUMBING = words(
    "venv class_attributes reset_infos _seeds _options metadata recorded_frames envs keys buf_obs buf_dones buf_rews "
    "buf_infos remotes work_remotes processes waiting closed results_writer episode_count"
)


class Rows(Protocol):
    """Saves and restores one env's part of one layer."""

    def save(self, index: int) -> Any: ...

    def load(self, index: int, state: Any) -> None:
        """Put it back, and leave the other envs' parts as they are."""


class NormalizeRows:
    def __init__(self, layer: Any) -> None:
        self.layer = layer

    def save(self, index: int) -> Any:
        layer = self.layer
        obs, reward = layer.__dict__.get("old_obs"), layer.old_reward  # Neither is filled until a reset and a step.
        return layer.returns[index], None if obs is None else take(obs, index), reward[index : index + 1].copy()

    def after(self, state: Any, rewards: np.ndarray, observation: Any) -> Any:
        """The state that some steps of one episode lead to."""
        discounted = state[0]
        for reward in rewards.tolist() if self.layer.training else ():
            discounted = discounted * self.layer.gamma + reward
        return (discounted, observation, rewards[-1:]) if len(rewards) else state

    def load(self, index: int, state: Any) -> None:
        layer = self.layer
        layer.returns[index], obs, reward = state
        if obs is not None:
            layer.old_obs = with_row(layer.old_obs, index, obs)
        if len(reward):
            layer.old_reward = with_row(layer.old_reward, index, reward[0])


class _Arrays:
    """Attributes that are known to have one row for each env."""

    def __init__(self, places: list[tuple[Any, str]]) -> None:
        self.places = places

    def save_all(self) -> Any:
        return [getattr(owner, name).copy() for owner, name in self.places]

    @staticmethod
    def pick(batch: Any, index: int) -> Any:
        return [array[index].copy() for array in batch]

    def save(self, index: int) -> Any:
        return [getattr(owner, name)[index].copy() for owner, name in self.places]

    def load(self, index: int, state: Any) -> None:
        for (owner, name), row in zip(self.places, state, strict=True):
            setattr(owner, name, with_row(getattr(owner, name), index, row))


class DeclaredRows:
    """A layer with its own two methods."""

    def __init__(self, layer: VecEnv, catalogue: TypeCatalogue) -> None:
        self.layer, declaration = layer, catalogue.declaration_of(type(layer))

        def get_copy(layer: VecEnv, index: int) -> Any:  # A row is a view, and saving one would save the whole batch.
            return copy.deepcopy(declaration.get_state(layer, index))  # type: ignore[misc]

        self._kinds = [Declared(catalogue, get_copy, declaration.set_state, index) for index in range(layer.num_envs)]

    def save(self, index: int) -> Any:
        return self._kinds[index].read(self.layer)

    def load(self, index: int, state: Any) -> None:
        self._kinds[index].write(self.layer, state)

    def has_changed(self, index: int, state: Any) -> bool:
        return self._kinds[index].has_changed(self.layer, state)


class UnknownRows:
    """A layer of the user's own. Each array or list in it with one entry for each env is saved. The rest must stay."""

    def __init__(self, layer: VecEnv, catalogue: TypeCatalogue) -> None:
        self.layer, self._catalogue = layer, catalogue
        self._skipped = _PLUMBING | SPACES | catalogue.declaration_of(type(layer)).ignore

    def save(self, index: int) -> Any:
        return {path: copy.deepcopy(holder[key][index]) for path, holder, key, is_batch in self._leaves() if is_batch}

    def load(self, index: int, state: Any) -> None:
        for path, holder, key, is_batch in list(self._leaves()):
            if is_batch and path in state:
                holder[key] = copy.copy(holder[key])
                holder[key][index] = copy.deepcopy(state[path])

    def rest(self) -> dict[str, Any]:
        """By path, all else that it holds."""
        return {path: holder[key] for path, holder, key, is_batch in self._leaves() if not is_batch}

    def _leaves(self) -> Iterator[tuple[str, Any, Any, bool]]:
        attributes, name, count = vars(self.layer), type(self.layer).__name__, self.layer.num_envs
        todo: list[Any] = [(f"{name}.{key}", attributes, key) for key in attributes if key not in self._skipped]
        seen = set()
        for path, holder, key in todo:
            value = holder[key]
            length = value.shape[:1] if isinstance(value, np.ndarray) else (len(value),) if type(value) is list else ()
            if length == (count,):
                yield path, holder, key, True
            elif isinstance(value, dict | list | deque) or type(self._catalogue.kind_of(type(value))) is Attributes:
                inner: Any = value if isinstance(value, dict | list | deque) else vars(value)
                keys = () if id(value) in seen else inner if isinstance(inner, dict) else range(len(inner))
                todo += [(f"{path}[{each!r}]" if inner is value else f"{path}.{each}", inner, each) for each in keys]
                seen.add(id(value))
            elif not (value is None or length == (0,) or type(value) is Hook):  # The first two may become batches.
                yield path, holder, key, False


def rows_of(layer: Any, catalogue: TypeCatalogue) -> Rows | None:
    """How to save one layer of a VecEnv, or None if it has no state."""
    cls = type(layer)
    if catalogue.declaration_of(cls).get_state is not None:
        return DeclaredRows(layer, catalogue)
    if cls is vec_env.VecNormalize:
        return NormalizeRows(layer)
    if cls is vec_env.VecMonitor:
        return _Arrays([(layer, "episode_returns"), (layer, "episode_lengths")])
    if cls is vec_env.VecFrameStack:
        stacks = getattr(layer.stacked_obs, "sub_stacked_observations", {None: layer.stacked_obs})
        return _Arrays([(stack, "stacked_obs") for stack in stacks.values()])
    return None if package_of(cls) in ("stable_baselines3", "sb3_ttpo") else UnknownRows(layer, catalogue)
