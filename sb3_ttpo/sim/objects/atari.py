"""The Atari emulator's state, and the action that its sticky actions hold outside that state."""

import copy
from typing import Any

from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects.kinds import Kind

_FIRST_FRAMES = 4
_HELD_FRAMES = 16  # 0.25 ** 16 is 2e-10


def _go_to(ale: Any, state: Any) -> None:
    """Restore a state, and what it lacks: whether the picture is half drawn, as some games leave it after a reset.

    With that wrong, the game runs differently, and the emulator can write past the end of its screen.
    """
    frame = state.getEpisodeFrameNumber()
    if frame < _FIRST_FRAMES:
        ale.reset_game()
    for _ in range(min(frame, _FIRST_FRAMES) - ale.getEpisodeFrameNumber()):
        ale.act(0)
    ale.restoreState(state)


class Emulator(Kind):
    """An ``ALEInterface``, without its random stream. That matters only to its own sticky actions."""

    work = 20

    def nbytes(self, obj: Any) -> int:
        return 8000

    def read(self, obj: Any) -> Any:
        return obj.cloneState()

    def matches(self, obj: Any, state: Any) -> bool:
        return False

    def has_changed(self, obj: Any, state: Any) -> bool:
        return not state.equals(obj.cloneState())

    def write(self, obj: Any, state: Any) -> None:
        _go_to(obj, state)


class StickyEmulator(Emulator):
    """One with sticky actions. `HeldAction.restore` comes first, and runs the frames that led to the state."""

    def write(self, obj: Any, state: Any) -> None:
        obj.restoreState(state)


def has_sticky_actions(env: Any) -> bool:
    """Whether it is an ALE env whose emulator itself repeats actions, as for the v5 ids."""
    ale = vars(env).get("ale")
    return type(ale).__name__ == "ALEInterface" and ale.getFloat("repeat_action_probability") > 0


class HeldAction:
    """Follows the last frames of an ALE env with sticky actions.

    The emulator keeps the action that it may repeat outside its saved state. Running the last frames again, with the
    random draws that they had, leaves the same action held, unless every one of them was a repeat.
    """

    def __init__(self, env: Any) -> None:
        self._env, frameskip = env, env._frameskip
        self._steps = -(-_HELD_FRAMES // (frameskip if isinstance(frameskip, int) else frameskip[0]))
        self.calls: tuple[Any, ...] = ()
        """The last steps. None stands for a reset, which holds NOOP."""

    def attach(self, tag: object) -> None:
        self._step = self._env.step
        Hook(self._env, "step", self._on_step, tag)
        Hook(self._env, "reset", self._on_reset, tag)

    @property
    def is_known(self) -> bool:
        return len(self.calls) == self._steps or None in self.calls[:1]

    def _on_step(self, step: Any, action: Any) -> Any:
        call = self._env.ale.cloneState(include_rng=True), self._env.np_random.bit_generator.state, copy.copy(action)
        self.calls = (*self.calls, call)[-self._steps :]
        return step(action)

    def _on_reset(self, reset: Any, **kwargs: Any) -> Any:
        self.calls = (None,)
        return reset(**kwargs)

    def save(self) -> Any:
        return self.calls, self._env.ale.cloneState(include_rng=True)

    def restore(self, saved: Any, rewind_rng: bool) -> None:
        """Make the emulator hold the action that it held then. The game's state must be restored next."""
        ale, bit_generator, (calls, with_rng) = self._env.ale, self._env.np_random.bit_generator, saved
        present, rng_state = ale.cloneState(include_rng=True), bit_generator.state
        steps = [call for call in calls if call is not None]
        if calls and not steps:
            ale.reset_game()
        for number, (emulator_state, bit_generator.state, action) in enumerate(steps):
            ale.restoreState(emulator_state) if number else _go_to(ale, emulator_state)
            self._step(action)
        ale.restoreState(with_rng if rewind_rng else present)
        bit_generator.state, self.calls = rng_state, calls
