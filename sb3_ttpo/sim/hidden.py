"""What an env may hold that the agent has not seen, and how to draw that anew."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects.catalogue import SPACES, TypeCatalogue, lineage, name_of
from sb3_ttpo.sim.objects.graph import Survey
from sb3_ttpo.sim.objects.kinds import SCALARS, Variable
from sb3_ttpo.sim.objects.packages import RL_LIBRARIES, package_of, words
from sb3_ttpo.sim.replay import fingerprint

MAX_CONSTANTS = 8  # A longer table is data, such as prices. One that is shorter is more likely a list of moves.
MAX_SETTINGS, MAX_LETTERS = 32, 256  # the same for a dict of names, and for a text
_FULLY_OBSERVED = tuple(f"gymnasium.envs.{name}" for name in ("classic_control", "toy_text", "mujoco", "box2d.lunar"))
# The libraries' wrappers that take nothing away from an observation.
_TRANSPARENT = words(
    "TimeLimit PatchedTimeLimit OrderEnforcing PassiveEnvChecker Monitor RecordEpisodeStatistics RecordVideo "
    "HumanRendering RenderCollection SnapshotWrapper FlattenObservation NormalizeObservation RescaleObservation "
    "ReshapeObservation DtypeObservation TimeAwareObservation FrameStack FrameStackObservation NormalizeReward "
    "TimeFeatureWrapper HistoryWrapper FrameSkip TruncatedOnSuccessWrapper ActionMasker"
)


def is_libraries(layer: Any) -> bool:
    return package_of(type(layer)) in RL_LIBRARIES


def is_fully_observed(layers: Sequence[gym.Env]) -> bool:
    """Whether it is one of Gymnasium's own envs that show their state, under wrappers that pass all of it on."""

    def is_transparent(layer: gym.Env) -> bool:
        leaves_observations = isinstance(layer, gym.RewardWrapper | gym.ActionWrapper)
        is_known = is_libraries(layer) and type(layer).__name__ in _TRANSPARENT
        return is_known or (leaves_observations and type(layer).reset is gym.Wrapper.reset)

    *wrappers, base = layers
    is_own = type(base).__module__.startswith(_FULLY_OBSERVED) and not getattr(base, "fickle_passenger", False)
    return is_own and all(map(is_transparent, wrappers))


def resamplers(layers: Sequence[Any], catalogue: TypeCatalogue) -> Sequence[Callable[[np.random.Generator], None]]:
    """Each layer's ``resample_hidden``, or failing those, ours."""
    declared = [(catalogue.declaration_of(type(layer)).resample_hidden, layer) for layer in layers]
    if found := [partial(function, layer) for function, layer in declared if function is not None]:
        return found
    if "gymnasium.BlackjackEnv" in lineage(type(base := layers[-1])):
        return [partial(_deal_hole_card, base)]
    is_lander = name_of(type(base)) == "gymnasium.LunarLander" and is_fully_observed(layers)
    return [partial(_raise_hills, base)] if is_lander else []


def _deal_hole_card(table: Any, rng: np.random.Generator) -> None:
    table.dealer[1] = min(int(rng.integers(1, 14)), 10)


def _raise_hills(env: Any, rng: np.random.Generator) -> None:
    """LunarLander shows neither its wind nor the ground beside its pad. That must stay below the lander's feet."""
    env.wind_idx, env.torque_idx = rng.integers(-9999, 9999, 2)
    (x, y), across = env.lander.position, np.linspace(0, 2.5 * env.helipad_x1, 11)
    feet = [each for each in (x - 0.7, x + 0.7) if not env.helipad_x1 < each < env.helipad_x2]
    for _ in range(100):  # If none fits, the lander stands on the hill, and so has felt it.
        heights = rng.uniform(0, 2 * env.helipad_y, 12)
        heights[3:8] = env.helipad_y
        ground = 0.33 * (np.roll(heights, 1) + heights + np.roll(heights, -1))[:11]
        if np.all(np.interp(feet, across, ground) < y - 0.6):
            break
    else:
        return
    for edge in list(env.moon.fixtures):
        (left, height), _ = edge.shape.vertices
        if height and (at := round(left / across[1])) not in (4, 5):  # neither the floor nor the pad
            env.moon.DestroyFixture(edge)
            ends = [(float(across[i]), float(ground[i])) for i in (at, at + 1)]
            env.moon.CreateEdgeFixture(vertices=ends, density=0, friction=0.1)


def own_variables(layers: Sequence[Any]) -> list[Variable]:
    """The attributes of those layers that are not the libraries'."""
    return [
        Variable(vars(layer), name)
        for layer in layers
        for name, value in vars(layer).items()
        if not (is_libraries(layer) or name in SPACES or name in ("env", "metadata") or type(value) is Hook)
    ]


def checksum_of_data(survey: Survey, catalogue: TypeCatalogue) -> int:
    """Of the numbers, texts and arrays in it."""
    kinds = [(obj, catalogue.kind_of(type(obj))) for obj in survey.objects.values()]
    scalars = [part for obj, kind in kinds if kind is not None for part in kind.parts(obj) if type(part) in SCALARS]
    return hash((repr(scalars), fingerprint([obj for obj, _ in kinds if type(obj) is np.ndarray])))


def first_table(survey: Survey) -> Any:
    """Something that may be data, or None."""

    def is_table(obj: Any) -> bool:
        if isinstance(obj, Variable):
            return isinstance(obj.value, str | bytes) and len(obj.value) > MAX_LETTERS
        if isinstance(obj, np.ndarray):
            return obj.size > MAX_CONSTANTS and bool((obj != obj.flat[0]).any())
        if isinstance(obj, list | tuple | deque | dict):
            limit = MAX_SETTINGS if isinstance(obj, dict) and isinstance(next(iter(obj), 0), str) else MAX_CONSTANTS
            entries = obj.values() if isinstance(obj, dict) else obj
            return len(obj) > limit and any(repr(each) != repr(next(iter(entries))) for each in entries)
        shape = None if isinstance(obj, gym.Space) else getattr(obj, "shape", None)  # a tensor, or a data frame
        return isinstance(shape, tuple) and math.prod(shape) > MAX_CONSTANTS

    tables = [*survey.roles["file"], *survey.roles["iterator"], *filter(is_table, survey.objects.values())]
    return tables[0] if tables else None
