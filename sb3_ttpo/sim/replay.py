"""Bringing an env to a state by making its calls again: from a snapshot, or from before its reset."""

import copy
import struct
import zlib
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ttpo.sim.objects.graph import Snapshot, Survey
from sb3_ttpo.sim.objects.kinds import SCALARS, Attributes
from sb3_ttpo.sim.objects.packages import package_of

SET_RNGS = "set_rngs"
"""In place of a method's name: the env's own generators were given these states."""
UNREADABLE = ("opaque", "iterator", "file", "external")

Call = tuple[str, Any, Any, Any, int | None, Any]
"""The method, its arguments and its keywords; the states of the generators outside the env, which others draw from
between its calls; the outcome; and the `Share` of those states.

The garbage collector stops looking at a plain tuple that holds only numbers, arrays and its like, but never at a named
one, and hardly at a long chain of them.
"""
Log = tuple[Any, tuple[Call, ...]]
"""The log before it, and the calls since. So a state is a single reference, and branches share their past."""


def plain_step(action: Any) -> Call:
    return "step", (action.copy() if type(action) is np.ndarray else action,), None, (), None, None


def calls_in(log: Log | None) -> list[Call]:
    calls: list[Call] = []
    while log is not None:
        calls += log[1][::-1]
        log = log[0]
    return calls[::-1]


def copied(args: Any) -> Any:
    """An env may write to its action."""
    if len(args) == 1 and type(args[0]) in SCALARS:
        return args
    return tuple(each.copy("K") if type(each) is np.ndarray else copy.copy(each) for each in args)


def fingerprint(value: Any) -> int:
    """A checksum of observations, rewards or masks."""
    if type(value) is not np.ndarray:
        if isinstance(value, dict | tuple | list):
            return hash(tuple(map(fingerprint, value.values() if isinstance(value, dict) else value)))
        value = np.asarray(value)
    return zlib.crc32(repr(value.tolist()).encode() if value.dtype.hasobject else value.tobytes())


def outcome_of(method: str, result: Any) -> int:
    """Of all that a learner sees. An info may hold times."""
    if method == "step":
        return hash((fingerprint(result[0]), struct.pack("d??", *result[1:4])))
    return fingerprint(result if method == "action_masks" else result[0])


def simulator_parts(survey: Survey) -> dict[int, Any]:
    """By id, the objects that can't be read, and all that hold one. A reference back to the env doesn't count."""
    parts, todo = {}, [obj for role in UNREADABLE for obj in survey.roles[role]]  # type: ignore[index]
    for obj in todo:
        if obj is not None and id(obj) not in parts:
            parts[id(obj)] = obj
            todo += [] if isinstance(obj, gym.Env) else survey.holders[id(obj)]
    return parts


def write_plain_data(snapshot: Snapshot, parts: dict[int, Any]) -> None:
    """Put back what a reset may depend on, such as a level counter. It will rebuild the simulator's parts itself.

    An old reference to one of those may lead to memory that has been freed.
    """

    def is_part(value: Any) -> bool:
        return id(value) in parts and not isinstance(value, gym.Env)

    plain = Snapshot()
    for kind, obj, state in snapshot:
        if id(obj) not in parts:
            plain.records += kind, obj, state
        elif isinstance(kind, Attributes):
            now = kind.read(obj)
            stays = {name for name in {*state, *now} if is_part(state.get(name)) or is_part(now.get(name))}
            merged = {name: value for name, value in state.items() if name not in stays}
            plain.records += kind, obj, merged | {name: now[name] for name in stays & now.keys()}
    plain.write()


def has_box2d_world(env: Any) -> bool:
    """Whether it clears its world as Gymnasium's Box2D envs do."""
    return hasattr(type(env), "_destroy") and package_of(type(vars(env).get("world"))) == "Box2D"


def renew_world(env: Any, destroy: Any) -> None:
    """A used Box2D world hands out recycled memory in another order, which changes the solver's rounding."""
    destroy()
    if (old := env.world).bodyCount == 0:
        new = env.world = type(old)(gravity=tuple(old.gravity), contactListener=old.contactListener)
        for setting in ("warmStarting", "continuousPhysics", "subStepping", "autoClearForces"):
            setattr(new, setting, getattr(old, setting))
