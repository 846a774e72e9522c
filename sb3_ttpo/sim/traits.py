"""How an env is restored, judged by what it holds and what its code names."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gymnasium as gym

from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.objects.graph import Survey
from sb3_ttpo.sim.objects.packages import RL_LIBRARIES, package_of
from sb3_ttpo.sim.outside import Outside

# The work of a replayed step, on the scale of `Snapshot.work`. No clock is read, so an unknown env may be a slow one.
CLASSIC_STEP, MUJOCO_STEP, BOX2D_STEP, UNKNOWN_STEP = 4, 40, 250, 8000


class Traits(NamedTuple):
    why_replayed: str | None = None
    """Why only a reset and a replay can restore it. None if a copy does."""
    is_library: bool = False
    """Whether all its code is that of libraries which keep nothing outside an env."""
    is_whole: bool = False
    """Whether a restore puts back all that a step may read. If not, a replay may differ, or a reset use data up."""
    step_work: float = UNKNOWN_STEP
    # As the user has declared:
    trusts_replay: bool = False
    has_own_methods: bool = False
    is_noisy: bool = False


def traits_of(
    layers: Sequence[gym.Env], survey: Survey, outside: Outside, catalogue: TypeCatalogue, copy_has_failed: bool
) -> Traits:
    """:param survey: of what the layers hold"""
    code, roles, base = outside.code, survey.roles, layers[-1]
    declared = [catalogue.declaration_of(cls) for cls in set(map(type, survey.objects.values()))]
    trusts_replay, is_noisy = any(each.replay for each in declared), any(each.noisy for each in declared)
    has_own_methods = any(each.get_state is not None for each in declared)
    unreadable = [*roles["opaque"], *roles["iterator"], *(roles["file"] if "close" in code.names else ())]
    reasons = [
        *(["it says so"] if trusts_replay else []),
        *(f"`{survey.name(obj)}` is a `{type(obj).__name__}`" for obj in unreadable[:1]),
        *(f"it uses a `{type(obj).__name__}`" for obj in outside.snapshot.roles["opaque"][:1]),
        *([f"it uses `{code.c_code}`"] if code.c_code else []),
        *(["a copy did not pass the replay test"] if copy_has_failed else []),
    ]
    is_known = [package_of(type(layer)) in RL_LIBRARIES for layer in layers]
    leaves_out = roles["model"] or outside.snapshot.roles["model"] or any(each.ignore for each in declared)
    is_quick = is_known[-1] and math.prod(base.observation_space.shape or ()) < 1000
    quick_step = BOX2D_STEP if reasons else MUJOCO_STEP if "data" in vars(base) else CLASSIC_STEP
    return Traits(
        why_replayed=reasons[0] if reasons else None,
        is_library=all(is_known) and not (code.packages or has_own_methods),
        is_whole=not (is_noisy or has_own_methods or leaves_out),
        step_work=quick_step if is_quick else UNKNOWN_STEP,
        trusts_replay=trusts_replay,
        has_own_methods=has_own_methods,
        is_noisy=is_noisy,
    )
