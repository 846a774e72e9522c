"""Restoring an env that cannot save its state, such as Box2D, by repeating its reset and every action since.

A journal hooks the env to see those calls. It stays there, so that a later ``learn`` call can go on in the middle of
an episode.
"""

import copy
import zlib
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects.graph import StateGraph, write_back
from sb3_ttpo.snapshots.objects.kinds import SCALARS, Catalogue, Kind, Unreachable

_PLAIN = SCALARS - {type(None)}  # An attribute that is None may later hold a part of the simulator.


def _is_from_box2d(obj: Any) -> bool:
    return str(getattr(type(obj), "__module__", "")).startswith("Box2D")


def has_box2d_world(env: Any) -> bool:
    """Whether the env simulates with Box2D, which cannot save its state."""
    return any(_is_from_box2d(value) and type(value).__name__ == "b2World" for value in vars(env).values())


class Journal:
    """Watches the steps and resets of one unwrapped env."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.entry: Any = None  # None until the first reset that we see
        self.replayed_steps = 0
        self._step = Hook(env, "step", self._on_step).method
        self._reset = Hook(env, "reset", self._on_reset).method

    @staticmethod
    def of(env: Any) -> Any:
        """The env's journal, or None."""
        return Hook.find_watcher(env, "reset", Journal)

    def _on_step(self, step: Any, action: Any) -> Any:
        raise NotImplementedError

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        raise NotImplementedError


def _fingerprint(observation: Any) -> int:
    if isinstance(observation, dict):
        observation = tuple(observation.values())
    if isinstance(observation, tuple):
        return hash(tuple(map(_fingerprint, observation)))
    return zlib.crc32(np.asarray(observation).tobytes())


class _Entry(NamedTuple):
    """One call. Entries link backwards, so a snapshot is a single reference and branches share their past."""

    before: "_Entry | None"
    argument: Any  # an action; for the reset, its keywords and the content of the attributes
    attributes: dict[str, Any]  # just before the call, since a callback may have changed a setting
    rng_state: Any  # per call, since wrappers and branches also move the stream
    fingerprint: int


class EpisodeJournal(Journal):
    """The reset and the actions of the running episode."""

    def __init__(self, env: Any, catalogue: Catalogue) -> None:
        super().__init__(env)
        self._catalogue = catalogue
        self._skipped = catalogue.declaration_of(type(env)).ignore | {"render_mode", "_np_random"}
        self._inside_reset = False  # Box2D envs take a step of their own there
        if hasattr(env, "_destroy") and _is_from_box2d(vars(env).get("world")):  # Gymnasium's envs and their copies
            Hook(env, "_destroy", self._renew_world)

    def _on_step(self, step: Any, action: Any) -> Any:
        if self._inside_reset or self.entry is None:
            return step(action)
        before = copy.copy(action), self.scalars(), self.env.np_random.bit_generator.state
        result = step(action)
        self.entry = _Entry(self.entry, *before, _fingerprint(result[0]))
        return result

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        rng_state = self.env.np_random.bit_generator.state
        # What the reset may depend on, such as a level counter.
        attributes = {name: value for name, value in vars(self.env).items() if self._is_plain(name, value)}
        mutable = {name: value for name, value in attributes.items() if type(value) not in _PLAIN}
        contents = {name: StateGraph(self._catalogue).save([value]) for name, value in mutable.items()}
        argument = copy.deepcopy(kwargs), contents
        self.entry = None
        result = self._unwatched_reset(kwargs)
        self.entry = _Entry(None, argument, attributes, rng_state, _fingerprint(result[0]))
        return result

    def scalars(self) -> dict[str, Any]:
        """The attributes that are numbers or text."""
        attributes = vars(self.env).items()
        return {name: value for name, value in attributes if type(value) in _PLAIN and name not in self._skipped}

    def _is_plain(self, name: str, value: Any) -> bool:
        """Whether an attribute is data, with no part of the simulator in it."""
        if name in self._skipped:
            return False
        todo, seen = [value], set()
        for obj in todo:
            kind = self._catalogue.kind_of(type(obj))
            if obj is self.env or isinstance(kind, Unreachable) or _is_from_box2d(obj):
                return False
            if kind is not None and id(obj) not in seen:
                seen.add(id(obj))
                todo += [part for _, part in kind.parts(obj)]
        return type(value) not in self._catalogue.inert or type(value) in _PLAIN

    def _unwatched_reset(self, kwargs: dict[str, Any]) -> Any:
        self._inside_reset = True
        try:
            return self._reset(**kwargs)
        finally:
            self._inside_reset = False

    def _renew_world(self, destroy: Any) -> None:
        """A used world hands out recycled memory in another order, which changes the solver's rounding."""
        destroy()
        old = self.env.world
        if self._inside_reset and old.bodyCount == 0:
            new = self.env.world = type(old)(gravity=tuple(old.gravity), contactListener=old.contactListener)
            for setting in ("warmStarting", "continuousPhysics", "subStepping", "autoClearForces"):
                setattr(new, setting, getattr(old, setting))

    def replay(self, last: _Entry) -> None:
        """Bring the env to the state that followed ``last``."""
        entries = [last]
        while entries[-1].before is not None:
            entries.append(entries[-1].before)
        first = entries.pop()
        env, render_mode = self.env, self.env.render_mode
        kwargs, contents = first.argument
        try:
            if render_mode == "human":
                env.render_mode = "rgb_array"
            for name, value in first.attributes.items():
                if self._is_plain(name, vars(env).get(name, 0)):  # an empty list may have filled with bodies since
                    vars(env)[name] = value
                    write_back(contents.get(name, ()))
            env.np_random.bit_generator.state = first.rng_state
            observation = self._unwatched_reset(copy.deepcopy(kwargs))[0]
            for entry in reversed(entries):
                env.np_random.bit_generator.state = entry.rng_state
                vars(env).update(entry.attributes)
                observation = self._step(copy.copy(entry.argument))[0]
        finally:
            env.render_mode = render_mode
        self.entry = last
        self.replayed_steps += len(entries)
        if _fingerprint(observation) != last.fingerprint:
            raise OutOfReach(env, f"reached another state when its reset and {len(entries)} actions were replayed")


class Replayed(Kind):
    """An env that has no snapshot of its own, but repeats itself from a reset."""

    loads_last = True

    def save(self, obj: Any, todo: list[Any], previous: Any) -> Any:
        journal = Journal.of(obj)
        if journal is None or journal.entry is None:
            raise OutOfReach(obj, "is restored by replaying its episode, so it must be reset once before it is saved")
        todo.append(obj.np_random)
        return journal.entry, obj.np_random, journal.scalars()

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        entry, generator, scalars = state
        rng_state = generator.bit_generator.state  # already rewound, if it is to be
        try:
            Journal.of(obj).replay(entry)
        finally:
            obj._np_random = generator  # the public setter would forget the seed
            generator.bit_generator.state = rng_state
        vars(obj).update(scalars)
