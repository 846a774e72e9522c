"""Restoring by doing it again: Box2D from its reset, and the action that ALE's sticky actions hold.

Both need to see each step and reset, so a journal hooks the env. It stays there, and so a later ``learn`` call can
go on in the middle of an episode.
"""

import copy
import zlib
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.graph import StateGraph, kind_of
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.kinds import INERT, Kind, Unreachable
from sb3_ttpo.snapshots.registry import declaration_of


def _module(cls: type) -> str:
    return str(getattr(cls, "__module__", ""))


def is_box2d(cls: type) -> bool:
    """Whether ``cls`` is one of Gymnasium's Box2D envs, or derives from one."""
    bases = [base for base in cls.__mro__ if hasattr(base, "step") and hasattr(base, "np_random")]
    return any(_module(base).startswith("gymnasium.envs.box2d.") for base in bases)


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
        hook = vars(env).get("reset")
        while isinstance(hook, Hook):
            journal = getattr(hook.around, "__self__", None)
            if isinstance(journal, Journal):
                return journal
            hook = hook.method
        return None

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
    argument: Any  # an action; for the reset, its keywords and the env's plain attributes just before
    rng_state: Any  # per call, since wrappers and branches also move the stream
    fingerprint: int


class EpisodeJournal(Journal):
    """The reset and the actions of the running episode."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._plain = StateGraph()
        self._inside_reset = False  # Box2D envs take a step of their own there

    def _on_step(self, step: Any, action: Any) -> Any:
        if self._inside_reset or self.entry is None:
            return step(action)
        argument, rng_state = copy.copy(action), self.env.np_random.bit_generator.state
        result = step(action)
        self.entry = _Entry(self.entry, argument, rng_state, _fingerprint(result[0]))
        return result

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        rng_state = self.env.np_random.bit_generator.state
        attributes = self.plain_attributes()
        argument = copy.deepcopy(kwargs), attributes, self._plain.save(attributes.values())
        self.entry = None
        result = self._reset_in_new_world(kwargs)
        self.entry = _Entry(None, argument, rng_state, _fingerprint(result[0]))
        return result

    def plain_attributes(self) -> dict[str, Any]:
        """Attributes with no part of the simulator in them, such as a level counter that the reset depends on."""
        skipped = declaration_of(type(self.env)).ignore | {"render_mode", "_np_random"}
        return {
            name: value
            for name, value in vars(self.env).items()
            if name not in skipped and value is not None and self._is_plain(value)
        }

    def _is_plain(self, value: Any) -> bool:
        todo, seen = [value], set()
        for obj in todo:
            kind = kind_of(type(obj))
            if obj is self.env or isinstance(kind, Unreachable) or _module(type(obj)).startswith("Box2D"):
                return False
            if kind is not None and id(obj) not in seen:
                seen.add(id(obj))
                todo += [part for _, part in kind.parts(obj)]
        return type(value) not in INERT or isinstance(value, (int, float, str, np.generic))

    def _reset_in_new_world(self, kwargs: dict[str, Any]) -> Any:
        env = self.env
        if is_box2d(type(env)):
            # A used world hands out its recycled memory in another order, which changes the solver's rounding.
            env._destroy()
            env.world.contactListener = None
            env.world = type(env.world)(gravity=tuple(env.world.gravity))
        self._inside_reset = True
        try:
            return self._reset(**kwargs)
        finally:
            self._inside_reset = False

    def replay(self, last: _Entry) -> None:
        """Bring the env to the state that followed ``last``."""
        entries = [last]
        while entries[-1].before is not None:
            entries.append(entries[-1].before)
        first = entries.pop()
        env, render_mode = self.env, self.env.render_mode
        kwargs, attributes, records = first.argument
        try:
            if render_mode == "human":
                env.render_mode = "rgb_array"
            if is_box2d(type(env)):
                env._destroy()  # while its lists of bodies are still the present ones
            self._plain.load(records)
            vars(env).update(attributes)
            env.np_random.bit_generator.state = first.rng_state
            observation = self._reset_in_new_world(copy.deepcopy(kwargs))[0]
            for entry in reversed(entries):
                env.np_random.bit_generator.state = entry.rng_state
                observation = self._step(copy.copy(entry.argument))[0]
        finally:
            env.render_mode = render_mode
        self.entry = last
        self.replayed_steps += len(entries)
        if _fingerprint(observation) != last.fingerprint:
            raise OutOfReach(env, f"reached another state when its reset and {len(entries)} actions were replayed")


class Replayed(Kind):
    """An env that has no snapshot of its own, but repeats itself from a reset."""

    def save(self, obj: Any, todo: list[Any], previous: Any) -> Any:
        journal = Journal.of(obj)
        if journal is None or journal.entry is None:
            raise OutOfReach(obj, "is restored by replaying its episode, so it must be reset once before it is saved")
        generator = obj.np_random
        return journal.entry, generator, generator.bit_generator.state

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        entry, generator, rng_state = state
        if not rewind_rng:
            rng_state = generator.bit_generator.state
        try:
            Journal.of(obj).replay(entry)
        finally:
            obj._np_random = generator  # the public setter would forget the seed
            generator.bit_generator.state = rng_state


class Emulator(Kind):
    """An ``ALEInterface``. Its random stream matters only to its own sticky actions."""

    def save(self, obj: Any, todo: list[Any], previous: Any) -> Any:
        sticky = has_sticky_actions(obj) if previous is None else previous[1] is not None
        return obj.cloneState(), obj.cloneState(include_rng=True) if sticky else None

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        without_rng, with_rng = state
        obj.restoreState(with_rng if rewind_rng and with_rng is not None else without_rng)


def has_sticky_actions(ale: Any) -> bool:
    """Whether the emulator itself repeats actions, as it does for the v5 ids."""
    return ale.getFloat("repeat_action_probability") > 0


class HeldActionJournal(Journal):
    """The last frames of an ALE env with sticky actions.

    The emulator keeps the action that it may repeat outside its saved state. Running the last frames again, with the
    random draws that they had, leaves the same action held, unless every one of them was a repeat.
    """

    FRAMES = 16  # 0.25 ** 16 is 2e-10

    def _on_step(self, step: Any, action: Any) -> Any:
        if self.entry is not None:
            frameskip = self.env._frameskip
            steps = -(-self.FRAMES // (frameskip if isinstance(frameskip, int) else frameskip[0]))
            call = self.env.ale.cloneState(include_rng=True), self.env.np_random.bit_generator.state, copy.copy(action)
            self.entry = (*self.entry, call)[-steps:]
        return step(action)

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        self.entry = (None,)  # None stands for the reset, which holds NOOP
        return reset(**kwargs)

    def hold(self, entry: Any) -> None:
        """Make the emulator hold the action that it held at ``entry``. The game's state must be restored next."""
        ale, bit_generator = self.env.ale, self.env.np_random.bit_generator
        present, rng_state = ale.cloneState(include_rng=True), bit_generator.state
        for call in entry or ():
            if call is None:
                for _ in range(self.FRAMES):
                    ale.act(0)
            else:
                emulator_state, bit_generator.state, action = call
                ale.restoreState(emulator_state)
                self._step(action)
        ale.restoreState(present)
        bit_generator.state = rng_state
        self.entry = entry
