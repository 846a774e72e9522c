"""Playing one env so that nothing leaves a trace: for the replay test, and for a planner."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.utils import set_random_seed

from sb3_ttpo.sim import hidden, replay
from sb3_ttpo.sim.env import EnvSimulator
from sb3_ttpo.sim.errors import SnapshotError
from sb3_ttpo.sim.objects.graph import Graph, Snapshot, Survey
from sb3_ttpo.sim.objects.kinds import Variable
from sb3_ttpo.sim.objects.rngs import RNG, RngStates, global_rngs, read_rngs, reseed, write_rngs
from sb3_ttpo.sim.restorer import State
from sb3_ttpo.sim.verify import Mismatch, SnapshotReport, hides_a_draw, verify

COMPARED_RESETS = 8


class Mark(NamedTuple):
    """A state, and all that a restore leaves alone on purpose."""

    state: State | None
    ignored: Snapshot
    statistics: RngStates
    own_rngs: RngStates
    outside_rngs: RngStates


class EnvTrial:
    """A `verify.Subject` between `begin` and `end`."""

    def __init__(self, env: EnvSimulator) -> None:
        self._env, self.action_space = env, env.env.action_space
        self._graph = Graph(env.catalogue)
        self._before: tuple[Mark, State | None, bool, Any] | None = None

    def begin(self) -> None:
        env, base = self._env, self._env.layers[-1]
        env.host.check()
        try:
            if (start := env.save(in_full=True)) is None:
                # An env whose episode we did not see begin has only its plain data to return to.
                start, env.is_lost = env.snapshot(), True
                start = start._replace(simulator_parts=start.simulator_parts or None)
        except Exception:
            if env.was_reset or env.steps:
                raise
            start = None  # Its two methods may need an episode.
        self._before = self._mark(start), start, env.in_branch, base.render_mode
        env.is_on_trial = True
        env.set_in_branch(True)
        if base.render_mode == "human":
            base.render_mode = None

    def end(self) -> None:
        """After Ctrl-C it can be called again."""
        env, env.reset_to = self._env, None
        if self._before is not None:
            mark, start, was_in_branch, render_mode = self._before
            env.undo_outside()
            env.is_lost |= start is not None and not env.go_to(start, rewind_rng=True, lasts=True)
            self._rewind_the_rest(mark, rewind_rng=True)
            if render_mode == "human":
                env.layers[-1].render_mode = render_mode
            env.set_in_branch(was_in_branch)
        env.is_on_trial, self._before = False, None

    def _mark(self, state: State | None) -> Mark:
        env = self._env
        survey = Survey(env.catalogue, env.layers)
        ignored = [
            Variable(vars(obj), name)
            for obj in survey.objects.values()
            for name in env.catalogue.declaration_of(type(obj)).ignore
            if name in getattr(obj, "__dict__", ())
        ]
        for layer in env.layers:  # Its own two methods may leave out what only a reset and `resample_hidden` change.
            if (declared := env.catalogue.declaration_of(type(layer))).get_state and declared.resample_hidden:
                ignored += hidden.own_variables([layer])
        outside = {id(rng): rng for rng in (*global_rngs(), *env.outside_rngs)}.values()
        self._graph.left_out = {id(layer): layer for layer in env.layers}
        own = [rng for rng in survey.roles["rng"] if id(rng) not in env.graph.left_out]
        return Mark(state, self._graph.save(ignored), *map(read_rngs, (survey.roles["statistics"], own, outside)))

    def _rewind_the_rest(self, mark: Mark, rewind_rng: bool) -> None:
        mark.ignored.write(rewind_rng)
        write_rngs([*mark.statistics, *(mark.own_rngs + mark.outside_rngs if rewind_rng else ())])

    def mark(self) -> Mark:
        state = self._env.save(in_full=True)
        self._env.raise_unless(state is not None)
        return self._mark(state)

    def rewind(self, mark: Mark, rewind_rng: bool) -> None:
        self._env.restore_by_hand(mark.state, rewind_rng)
        self._rewind_the_rest(mark, rewind_rng)

    def drew_since(self, mark: Mark) -> bool:
        drawn = [rng for rng, state in mark.outside_rngs if RNG.has_changed(rng, state)]
        self._env.host.outside.add_rngs(drawn)
        now = [id(rng) for rng, _ in self._mark(None).own_rngs]
        has_drawn = any(RNG.has_changed(rng, state) for rng, state in mark.own_rngs)
        return bool(drawn) or has_drawn or now != [id(rng) for rng, _ in mark.own_rngs]

    def reset(self) -> None:
        self._env.env.reset()

    def masks(self) -> Sequence[Any]:
        layer: Any = self._env.masks_layer
        return [None if layer is None else layer.action_masks()]

    def play(self, actions: Sequence[Any]) -> tuple[int, bool]:
        result = self._env.env.step(actions[0])
        self._env.replayed_steps += 1
        return replay.outcome_of("step", result), bool(result[2] or result[3])

    def spare_episodes(self) -> None:
        """From now on a reset goes back to the present state, where a restore needs no reset itself."""
        self._env.reset_to = None if self._env.needs_replay else self._env.save(in_full=True)

    def verify(self, brief: bool, from_reset: bool) -> SnapshotReport | None:
        """Run the replay test. None if it fails, which is noted in the host.

        :param from_reset: the env may never have been reset
        """
        env = self._env
        counts, was_replayed = (env.steps, env.episodes, env.replayed_steps), env.needs_replay
        try:
            self.begin()
            report = self._verify(brief, from_reset)
        except SnapshotError:
            if was_replayed or not env.needs_replay or env.host.fault is not None:
                raise
            self.end()  # A step has made something that can't be copied.
            env.must_replay = True
            return self.verify(brief, from_reset=True)
        except Mismatch as mismatch:
            self.end()
            is_noise = env.host.outside.has_unseeded_noise
            env.is_lost |= not is_noise  # Whatever a restore misses, the test has disturbed.
            if not (is_noise or env.needs_replay or env.traits.has_own_methods):
                env.must_replay = env.host.is_stale = True  # A reset may rebuild it, such as the order of a set.
                return self.verify(brief, from_reset=True)
            cause = "Its two methods may miss some state" if env.traits.has_own_methods else "It may keep state in C"
            cause = "It reads a clock or an unseeded generator: use `self.np_random`" if is_noise else cause
            env.host.fail(env.refusal(f"{mismatch}. {cause}"))
            return None
        finally:
            self.end()
            env.steps, env.episodes = counts[:2]
            env.tested_steps, env.replayed_steps = env.tested_steps + env.replayed_steps - counts[2], counts[2]
        return report

    def _verify(self, brief: bool, from_reset: bool) -> SnapshotReport:
        env = self._env
        if env.traits.is_noisy:
            return SnapshotReport(False, "the env is declared noisy, so no replay was compared")
        if from_reset or env.needs_replay:
            self.reset()
            env.host.is_stale |= from_reset  # The first reset may build what the env holds.
            if env.host.check() and not env.can_be_saved:
                self.reset()
        if not env.traits.is_whole:
            self.spare_episodes()
        # Many games ignore the player at first, for longer than the test lasts.
        stickiness = ("action_repeat_probability", "repeat_action_probability")
        sticky = [type(layer).__name__ for layer in env.layers if any(map(vars(layer).get, stickiness))]
        sticky += ["the emulator"] * (env.held_action is not None)
        report = verify(self, brief, seeks_noise=not sticky)
        reason = f"{sticky[0]} has sticky actions" if sticky else report.reason
        by_replay = (
            f"; it is restored by replaying its episode, since {env.traits.why_replayed}" if env.needs_replay else ""
        )
        return SnapshotReport(report.deterministic and not sticky, reason + by_replay)

    def save(self) -> State | None:
        """With the generators outside the env."""
        state = self._env.save(in_full=True)
        return state and state._replace(rngs=read_rngs(self._env.outside_rngs))

    def restore(self, state: State | None) -> None:
        self._env.restore_by_hand(state, rewind_rng=True)
        write_rngs(state.rngs if state else ())

    def reseed(self, seed: int, everything: bool) -> None:
        """:param everything: also the global generators that the env was not seen to draw from"""
        env = self._env
        own = env.survey().roles["rng"] if env.needs_replay else env.graph.last.roles["rng"]
        reseed([*own, *(global_rngs() if everything else ()), *env.outside_rngs], seed)
        env.log_rngs()

    def can_resample(self) -> bool:
        return bool(hidden.resamplers(self._env.layers, self._env.catalogue))

    def resample_hidden(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 2**32])  # apart from the streams of `reseed`
        for resample in hidden.resamplers(self._env.layers, self._env.catalogue):
            resample(rng)

    def why_hidden(self) -> str | None:
        """Why the env may hold something that its observations have not shown. It resets the env."""
        env, checksums = self._env, set()

        def look(*others: Any) -> Survey:
            return Survey(env.catalogue, [*hidden.own_variables(env.layers), *others], set(map(id, env.layers)))

        self.reset()
        if (table := hidden.first_table(survey := look(*env.host.outside.code.roots))) is not None:
            return f"it holds data in `{survey.name(table)}`"
        if hidden.is_fully_observed(env.layers):
            return None
        if hidden.is_libraries(env.layers[-1]):
            return "its observations may not show its whole state"
        if env.traits.is_noisy:
            return "it is declared noisy, so its draws can't be followed"
        for _ in range(COMPARED_RESETS):
            before = self._mark(None)
            self.reset()
            if self.drew_since(before):
                return "its reset draws random numbers"
            checksums.add(hidden.checksum_of_data(look(), env.catalogue))
        if len(checksums) > 1:
            return "its resets differ from one another"
        is_found = hides_a_draw(self, lambda seed: self.reseed(seed, everything=True))
        return "its steps draw something that shows only later" if is_found else None

    def seed_globals(self, seed: int) -> None:
        set_random_seed(seed)
