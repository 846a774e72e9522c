"""The Atari emulator's state, and the action that its sticky actions hold outside that state."""

import copy
from typing import Any

from sb3_ttpo.snapshots.objects.kinds import Kind, Todo
from sb3_ttpo.snapshots.simulators.replay import Journal

_FIRST_FRAMES = 4
_STATE_BYTES = 8000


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
    """An ``ALEInterface``. Its random stream matters only to its own sticky actions."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        sticky = has_sticky_actions(obj) if previous is None else previous[1] is not None
        todo.copied += _STATE_BYTES * (1 + sticky)
        return obj.cloneState(), obj.cloneState(include_rng=True) if sticky else None

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        without_rng, with_rng = state
        if with_rng is None:
            _go_to(obj, without_rng)
        else:  # `HeldActionJournal.hold` has just run the frames that led here.
            obj.restoreState(with_rng if rewind_rng else without_rng)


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
        calls = [call for call in entry or () if call is not None]
        if entry and not calls:
            ale.reset_game()
        for number, (emulator_state, bit_generator.state, action) in enumerate(calls):
            if number:
                ale.restoreState(emulator_state)
            else:
                _go_to(ale, emulator_state)
            self._step(action)
        ale.restoreState(present)
        bit_generator.state = rng_state
        self.entry = entry
