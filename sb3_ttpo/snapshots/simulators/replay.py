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
from sb3_ttpo.snapshots.objects.graph import Saved, StateGraph, write_back
from sb3_ttpo.snapshots.objects.kinds import SCALARS, Catalogue, Kind, Stream, Todo, Unreachable

_PLAIN = SCALARS - {type(None)}  # An attribute that is None may later hold a part of the simulator.
_STREAM = Stream()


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
        # Other hooks must not see what a journal replays, and it must not see a reset that they leave out.
        self._step = Hook(env, "step", self._on_step, self, below=True).method
        self._reset = Hook(env, "reset", self._on_reset, self, below=True).method

    @staticmethod
    def of(env: Any) -> Any:
        """The env's journal, or None."""
        return Hook.find_watcher(env, "reset", Journal)

    def _on_step(self, step: Any, action: Any) -> Any:
        raise NotImplementedError

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        raise NotImplementedError


def fingerprint(value: Any) -> int:
    """A checksum of an observation, a reward or a mask."""
    if type(value) is not np.ndarray:
        if isinstance(value, dict):
            value = tuple(value.values())
        if isinstance(value, tuple):
            return hash(tuple(map(fingerprint, value)))
        value = np.asarray(value)
    return zlib.crc32(repr(value.tolist()).encode() if value.dtype.hasobject else value.tobytes())


class _Luck(NamedTuple):
    own: dict[str, Any]  # by attribute, since a reset may make new generators
    outside: list[tuple[Any, Any]]


class _Entry(NamedTuple):
    """One call. Entries link backwards, so a snapshot is a single reference and branches share their past."""

    before: "_Entry | None"
    argument: Any  # an action; for the reset, its keywords, the content of the attributes, and the counters after it
    attributes: dict[str, Any]  # just before the call, since a callback may have changed a setting
    luck: _Luck  # per call, since wrappers and branches also move the streams
    fingerprint: int


class EpisodeJournal(Journal):
    """The reset and the actions of the running episode.

    :param is_our_guess: nobody has said that this env repeats itself, so rewards and counters are compared too
    """

    def __init__(self, env: Any, catalogue: Catalogue, is_our_guess: bool = False) -> None:
        super().__init__(env)
        self.outside_streams: list[Any] = []
        """The generators that the env draws from, but does not hold."""
        self.shared: dict[int, Any] = {}
        """By id, the objects that other envs hold too."""
        self._graphs: dict[str, StateGraph] = {}  # one for each attribute, so that episodes share unchanged data
        self._catalogue, self._is_our_guess = catalogue, is_our_guess
        self._skipped = catalogue.declaration_of(type(env)).ignore | {"render_mode"}
        self._inside_reset = False  # Box2D envs take a step of their own there
        self._find_streams()
        if hasattr(env, "_destroy") and _is_from_box2d(vars(env).get("world")):  # Gymnasium's envs and their copies
            Hook(env, "_destroy", self._renew_world, self)

    def _find_streams(self) -> None:
        self.env.np_random  # noqa: B018 (An unseeded env makes its generator at first use.)
        kinds = {name: self._catalogue.kind_of(type(value)) for name, value in vars(self.env).items()}
        self._stream_names = [name for name, kind in kinds.items() if kind is not None and kind.is_stream]

    def own_streams(self) -> dict[str, Any]:
        attributes = vars(self.env)
        return {name: attributes[name] for name in self._stream_names if attributes.get(name) is not None}

    def luck(self) -> _Luck:
        todo = Todo()
        own = {name: _STREAM.save(stream, todo, None) for name, stream in self.own_streams().items()}
        return _Luck(own, [(stream, _STREAM.save(stream, todo, None)) for stream in self.outside_streams])

    def set_luck(self, luck: _Luck) -> None:
        attributes = vars(self.env)
        for name, state in luck.own.items():
            _STREAM.load(attributes[name], state, True)
        for stream, state in luck.outside:
            _STREAM.load(stream, state, True)

    def _outcome(self, result: Any) -> int:
        return fingerprint(result[:2] if self._is_our_guess and len(result) > 2 else result[0])

    def _on_step(self, step: Any, action: Any) -> Any:
        if self._inside_reset or self.entry is None:
            return step(action)
        before = copy.copy(action), self.scalars(), self.luck()
        result = step(action)
        self.entry = _Entry(self.entry, *before, self._outcome(result))
        return result

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        self._find_streams()
        luck, (attributes, contents), keywords = self.luck(), self.plain_data(), copy.deepcopy(kwargs)
        self.entry = None
        result = self._unwatched_reset(kwargs)
        self._find_streams()
        self.entry = _Entry(None, (keywords, contents, self._counters()), attributes, luck, self._outcome(result))
        return result

    def plain_data(self) -> tuple[dict[str, Any], dict[str, Saved]]:
        """What a reset may depend on, such as a level counter: the attributes, and the content of each."""
        attributes = {name: value for name, value in vars(self.env).items() if self._is_plain(name, value)}
        mutable = {name: value for name, value in attributes.items() if type(value) not in _PLAIN}
        for name in mutable:
            self._graphs.setdefault(name, StateGraph(self._catalogue)).left_alone = self.shared
        return attributes, {name: self._graphs[name].save([value]) for name, value in mutable.items()}

    def put_back(self, attributes: dict[str, Any], contents: dict[str, Saved]) -> None:
        """Undo the changes since `plain_data`."""
        for name, value in attributes.items():
            if self._is_plain(name, vars(self.env).get(name, 0)):  # an empty list may have filled with bodies since
                vars(self.env)[name] = value
                write_back(contents.get(name, ()))

    def _counters(self) -> dict[str, Any]:
        """They show a reset that takes the next item from somewhere else. Floats are left out: they may be times."""
        scalars = self.scalars().items() if self._is_our_guess else ()
        return {name: value for name, value in scalars if not isinstance(value, float | np.floating)}

    def scalars(self) -> dict[str, Any]:
        """The attributes that are numbers or text."""
        attributes = vars(self.env).items()
        return {name: value for name, value in attributes if type(value) in _PLAIN and name not in self._skipped}

    def _is_plain(self, name: str, value: Any) -> bool:
        """Whether an attribute is data, with no part of the simulator in it."""
        if name in self._skipped or name in self._stream_names:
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
        (kwargs, contents, counters), outside = first.argument, self.luck().outside
        try:
            if render_mode == "human":
                env.render_mode = "rgb_array"
            self.put_back(first.attributes, contents)
            self.set_luck(first.luck)
            outcomes = [self._outcome(self._unwatched_reset(copy.deepcopy(kwargs)))]
            is_same_start = counters.items() <= self._counters().items()
            for entry in reversed(entries):
                self.set_luck(entry.luck)
                vars(env).update(entry.attributes)
                result = self._step(copy.copy(entry.argument))
                if self._is_our_guess or entry is last:
                    outcomes.append(self._outcome(result))
        finally:
            env.render_mode = render_mode
            self.set_luck(_Luck({}, outside))
        self.entry = last
        self.replayed_steps += len(entries)
        compared = [first, *reversed(entries)] if self._is_our_guess else [last]
        if not is_same_start or outcomes[-len(compared) :] != [entry.fingerprint for entry in compared]:
            raise OutOfReach(env, f"reached another state when its reset and {len(entries)} actions were replayed")


class Replayed(Kind):
    """An env that has no snapshot of its own, but repeats itself from a reset."""

    loads_last = True

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        journal = Journal.of(obj)
        if journal is None or journal.entry is None:
            raise OutOfReach(obj, "is restored by replaying its episode, so it must be reset once before it is saved")
        todo += journal.own_streams().values()
        return journal.entry, obj.np_random, journal.luck().own, journal.scalars()

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        entry, generator, own_luck, scalars = state
        journal = Journal.of(obj)
        obj._np_random = generator  # the public setter would forget the seed
        luck = _Luck(own_luck if rewind_rng else journal.luck().own, [])
        try:
            journal.replay(entry)
        finally:
            obj._np_random = generator
            journal.set_luck(luck)
        vars(obj).update(scalars)
