"""Where the envs of a VecEnv live. `Host` runs next to them: in this process, or in a worker (`subproc`)."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
from stable_baselines3.common.utils import set_random_seed

from sb3_ttpo.snapshots.check.env_check import check_env, go_back_instead_of_resetting, leave_no_trace, surroundings_of
from sb3_ttpo.snapshots.check.probe import ActionSampler, SnapshotReport
from sb3_ttpo.snapshots.env import EnvSnapshots, leave_shared_objects_alone
from sb3_ttpo.snapshots.guard.edits import Edits
from sb3_ttpo.snapshots.guard.guard import Guard
from sb3_ttpo.snapshots.guard.tape import luck_of, reseed, set_luck
from sb3_ttpo.snapshots.objects.graph import records_in
from sb3_ttpo.snapshots.objects.kinds import Catalogue
from sb3_ttpo.snapshots.simulators.mujoco_state import Detail
from sb3_ttpo.snapshots.simulators.replay import EpisodeJournal


class Host(EnvSnapshots):
    """One env, with every request that `VecSnapshot` and its self-check make of it."""

    def __init__(self, env: gym.Env, catalogue: Catalogue) -> None:
        super().__init__(env, catalogue)
        self.edits = Edits(self)
        self.guard: Guard | None = None
        self._marks: list[Any] = []

    def start_guard(self, is_first: bool) -> Guard:
        self.guard = Guard(self, self.edits, is_first)
        return self.guard

    def signature(self) -> tuple[str, ...]:
        """Equal for envs that are built alike."""
        spec = self.layers[-1].spec
        return (spec.id if spec else "", *(type(layer).__qualname__ for layer in self.layers))

    def check(self, detail_of_twin: Detail | None) -> tuple[SnapshotReport, Detail]:
        """The env's self-check, and the MuJoCo detail that it needs. It is brief if an env built alike has passed."""
        if detail_of_twin is not None:
            self.set_mujoco_detail(max(detail_of_twin, self.mujoco_detail))
        return check_env(self, brief=detail_of_twin is not None), self.mujoco_detail

    def begin_trial(self) -> None:
        """From here to `finish_undoing`, nothing leaves a trace."""
        leave_no_trace(self)
        self._surroundings = surroundings_of(self)

    def mark(self) -> int:
        """Note the surroundings during a trial."""
        self._marks.append(self._surroundings.mark())
        return len(self._marks) - 1

    def rewind(self, mark: int, rewind_rng: bool) -> None:
        """Go back to a mark."""
        self._surroundings.rewind(self._marks[mark], rewind_rng)

    def restores_by_replay(self) -> bool:
        return isinstance(self.journal, EpisodeJournal)

    def spare_episodes(self) -> None:
        """For the rest of the trial, a reset goes back to the present state."""
        if not self.restores_by_replay():
            observation = ActionSampler(self.env.observation_space).draw()
            self.stand_in_reset = lambda: (observation, {})
            go_back_instead_of_resetting(self, self.save())

    def outside_luck(self) -> list[Any]:
        return [state for _, state in luck_of(self.drawn_streams)]

    def set_outside_luck(self, states: list[Any]) -> None:
        set_luck(list(zip(self.drawn_streams, states, strict=True)))

    def reseed(self, seed: int, everything: bool) -> None:
        """Seed the generators of the state that was last saved or restored, and those outside that the env draws from.

        :param everything: all generators in its surroundings
        """
        own = [obj for kind, obj, _ in records_in(self.graph.last) if kind.is_stream]
        for number, stream in enumerate(own + (self._surroundings.streams() if everything else self.drawn_streams)):
            reseed(stream, seed, number)

    def seed_globals(self, seed: int) -> None:
        """As SB3's ``set_random_seed`` does."""
        set_random_seed(seed)

    def finish_undoing(self) -> None:
        """Undo the trial, or what is left of an interrupted check or audit."""
        self._marks.clear()
        self.undo.unwind()

    def close(self) -> None:
        """Un-mute the env, and stop watching it."""
        self.set_in_branch(False)
        if self.guard is not None:
            self.guard.close()


def local_hosts(envs: Sequence[gym.Env], catalogue: Catalogue) -> list[Host]:
    """Hosts for envs in this process."""
    hosts = [Host(env, catalogue) for env in envs]
    leave_shared_objects_alone(hosts)
    return hosts
