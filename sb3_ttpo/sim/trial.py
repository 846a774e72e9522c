"""Playing a whole VecEnv so that it is afterwards as it was found: for a planner, and for the replay test."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from sb3_ttpo.compat import original_rewards, seed_next_reset
from sb3_ttpo.observations import Observations, take, with_row
from sb3_ttpo.sim import hidden, replay
from sb3_ttpo.sim.errors import refusal
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects.graph import Graph, Snapshot
from sb3_ttpo.sim.objects.kinds import Variable
from sb3_ttpo.sim.objects.rngs import RNG, RNG_TYPES, global_rngs, reseed
from sb3_ttpo.sim.stack import Stack
from sb3_ttpo.sim.stepping import make_stepper
from sb3_ttpo.sim.verify import Mismatch, SnapshotReport, verify

_NOT_COPIED = ("class_attributes", "envs", "remotes", "work_remotes", "processes", "recorded_frames")

States = list[tuple[Any, list[Any]]]
"""Of all envs: each one's own state, and its rows."""


class Outcome(NamedTuple):
    observations: Observations
    """Where an episode has ended, its last one."""
    rewards: np.ndarray
    """On the scale that the critic has learned."""
    raw_rewards: np.ndarray
    is_over: np.ndarray
    is_cut_off: np.ndarray
    """By the time limit."""


class Trial:
    """Get one from `on_trial`."""

    def __init__(self, stack: Stack, has_masks: bool) -> None:
        self.n_envs, self.steps, self.action_space = stack.venv.num_envs, 0, stack.venv.action_space
        self.restores_by_replay = any(env.needs_replay for env in stack.envs)
        self._stack, self._has_masks = stack, has_masks
        self._resamplers = hidden.resamplers(stack.layers, stack.catalogue)
        self._trials = [trial for host in stack.hosts for trial in host.trials]
        self._normalizer = unwrap_vec_normalize(stack.venv)
        self._before: tuple[Snapshot, list[Any], np.ndarray] | None = None

    def begin(self) -> None:
        stack, indices = self._stack, range(self.n_envs)
        rows = [(each, index, each.save(index)) for each in stack.declared for index in indices]
        self._before = self._save_layers(), rows, stack.is_muted.copy()
        for trial in self._trials:
            trial.begin()
        stack.set_muted(slice(None), True)
        if self._normalizer is not None:
            self._normalizer.training = False
        self._step = make_stepper(stack.venv)

    def end(self) -> None:
        """After Ctrl-C it can be called again."""
        if self._before is not None:
            layers, rows, was_muted = self._before
            for trial in reversed(self._trials):
                trial.end()
            for each, index, state in rows:
                each.load(index, state)
            layers.write()
            self._stack.set_muted(slice(None), was_muted)  # type: ignore[arg-type]
        self._before = None

    def _save_layers(self) -> Snapshot:
        """All that the layers hold. Of one with its own two methods, only the generators, unless it resamples."""
        stack, variables = self._stack, []
        for layer in stack.layers:
            is_declared = any(rows.layer is layer for rows in stack.declared) and not self._resamplers
            variables += [
                Variable(vars(layer), name)
                for name, value in vars(layer).items()
                if (
                    isinstance(value, RNG_TYPES) if is_declared else name not in _NOT_COPIED and type(value) is not Hook
                )
            ]
        return Graph(stack.catalogue).save([*variables, *global_rngs()])

    def save(self) -> States:
        states = [trial.save() for trial in self._trials] or [None] * self.n_envs
        return [(state, self._stack.save_rows(index)) for index, state in enumerate(states)]

    def restore(self, states: States) -> None:
        for index, (state, rows) in enumerate(states):
            if self._trials:
                self._trials[index].restore(state)
            self._stack.load_rows(index, rows)

    def reseed(self, seed: int, everything: bool = False) -> None:
        """Give the envs the random numbers that this seed stands for.

        :param everything: also seed the global generators that they were not seen to draw from
        """
        for index, trial in enumerate(self._trials):
            trial.reseed(seed + index, everything)
        if self._before is not None and (self._stack.unknown or self._stack.declared):
            reseed(self._before[0].roles["rng"], seed + self.n_envs)

    def can_resample(self) -> bool:
        return bool(self._resamplers) or any(trial.can_resample() for trial in self._trials)

    def resample_hidden(self, seed: int) -> None:
        """Draw anew what the agent has not seen, as far as the envs know how."""
        for index, trial in enumerate(self._trials):
            trial.resample_hidden(seed + index)
        for number, resample in enumerate(self._resamplers):
            resample(np.random.default_rng([seed, 2**32, number + 1]))

    def why_hidden(self) -> str | None:
        """Why the envs may hold something that the agent has not seen, and can't resample it. It resets them."""
        if self._resamplers:
            return None
        unable = [trial for trial in self._trials if not trial.can_resample()]
        layers = [rows.layer for rows in self._stack.declared] + [rows.layer for rows in self._stack.unknown]
        if layers and (unable or not self._trials):
            return f"nothing is known of what {type(layers[0]).__name__} shows"
        return next(filter(None, (trial.why_hidden() for trial in unable)), None)

    def start_episode(self, seed: int) -> Observations:
        for trial in self._trials:
            trial.seed_globals(seed)
        seed_next_reset(self._stack.venv, 0, seed)
        return take(self._stack.venv.reset(), slice(None))

    def spare_episodes(self) -> None:
        """From now on, an env whose episode ends goes back to its present state, and so uses up no episode."""
        for trial in self._trials:
            trial.spare_episodes()

    def action_masks(self) -> np.ndarray | None:
        return np.array(self._stack.venv.env_method("action_masks"), bool) if self._has_masks else None

    def step(self, actions: np.ndarray) -> Outcome:
        observations, rewards, dones, infos = self._step(actions)
        self.steps += self.n_envs
        observations, is_cut_off = take(observations, slice(None)), np.zeros(self.n_envs, bool)
        for index in dones.nonzero()[0].tolist():
            if "terminal_observation" in infos[index]:
                observations = with_row(observations, index, infos[index]["terminal_observation"])
            is_cut_off[index] = infos[index].get("TimeLimit.truncated", False)
        raw_rewards = rewards if self._normalizer is None else original_rewards(self._normalizer)
        return Outcome(observations, rewards, raw_rewards, dones, is_cut_off)


class _StackSubject(Trial):
    """A `verify.Subject`."""

    def reset(self) -> None:
        self._stack.venv.reset()

    def masks(self) -> Sequence[Any]:
        masks = self.action_masks()
        return [None] * self.n_envs if masks is None else list(masks)

    def play(self, actions: Sequence[Any]) -> tuple[int, bool]:
        outcome = self.step(np.array(actions))
        # The first observation of a new episode may be random in any way that it likes.
        seen = take(outcome.observations, ~outcome.is_over), *outcome[1:]
        return replay.fingerprint(seen), bool(outcome.is_over.any())

    def mark(self) -> Any:
        return [trial.mark() for trial in self._trials], self.save(), self._save_layers()

    def rewind(self, mark: Any, rewind_rng: bool) -> None:
        marks, states, layers = mark
        for trial, each in zip(self._trials, marks, strict=True):
            trial.rewind(each, True)  # The envs' own noise was looked for one by one.
        ignored = {
            name
            for rows in self._stack.unknown
            for name in self._stack.catalogue.declaration_of(type(rows.layer)).ignore
        }
        for kind, obj, state in layers:
            if (rewind_rng and kind is RNG) or (type(obj) is Variable and obj.name in ignored):
                kind.write(obj, state)
        for index, (_, rows) in enumerate(states):
            self._stack.load_rows(index, rows)

    def drew_since(self, mark: Any) -> bool:
        return any(kind is RNG and kind.has_changed(obj, state) for kind, obj, state in mark[2])


@contextmanager
def on_trial(stack: Stack, has_masks: bool, cls: type[Trial] = Trial) -> Iterator[Any]:
    """Nothing that is done inside this block reaches a monitor, a normaliser or a random generator."""
    trial = cls(stack, has_masks)
    try:
        trial.begin()
        yield trial
        trial.end()
    finally:
        trial.end()  # It goes on where Ctrl-C has stopped the first.
    stack.raise_fault()


def verify_stack(stack: Stack, from_reset: bool) -> SnapshotReport:
    """Test each env by itself, and then the whole stack if it has layers of the user's own.

    :param from_reset: the envs may never have been reset
    :raises SnapshotError: at the first fault
    """
    reports: list[SnapshotReport] = []
    passed: set[Any] = set()
    for host in stack.hosts:
        stack.raise_fault()
        found, passed = host.verify(passed, from_reset)
        reports += found
    stack.raise_fault()
    layers = [type(rows.layer) for rows in stack.unknown] + [type(rows.layer) for rows in stack.declared]
    if noisy := [cls for cls in layers if stack.catalogue.declaration_of(cls).noisy]:
        reports.append(SnapshotReport(False, f"{noisy[0].__name__} is declared noisy, so no replay was compared"))
    elif layers and not any(env.traits.is_noisy for env in stack.envs):
        has_masks = bool(stack.envs) and all(env.has_masks for env in stack.envs)
        with on_trial(stack, has_masks, _StackSubject) as subject:
            try:
                if from_reset or subject.restores_by_replay:
                    subject.reset()
                    stack.look_anew()
                subject.spare_episodes()
                reports.append(verify(subject))
            except Mismatch as mismatch:
                stack.check_layers()
                stack.raise_fault()
                raise refusal(
                    layers[0].__name__, f"{mismatch}, though each env alone is exact", vectorized=True
                ) from None
    return min(reports, key=lambda report: report.deterministic)
