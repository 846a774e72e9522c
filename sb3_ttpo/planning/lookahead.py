"""One decision: try each candidate action in a few futures, and overrule the policy if another is clearly better."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations, map_arrays, take
from sb3_ttpo.planning.policy import PlanningPolicy
from sb3_ttpo.sim.replay import fingerprint
from sb3_ttpo.sim.trial import States, Trial

NOISY_DEPTH = 4
MIN_FUTURES = 2  # Evidence against luck takes at least two.
# What the critic makes of the difference between two unfinished tries may be wrong by this factor, either way.
CRITIC_ERROR = 2.0


@dataclass(eq=False)
class _Try:
    """One candidate in one future, in all envs."""

    future: int
    state: States | None
    """None while the envs are in it."""
    actions: np.ndarray
    memory: Any
    lengths: np.ndarray
    is_live: np.ndarray
    has_ended: np.ndarray
    """Other than by the time limit."""
    values: np.ndarray
    """The critic's, of the state in which it stopped."""
    rewards: list[np.ndarray] = field(default_factory=list)
    sights: list[int] = field(default_factory=list)
    """A checksum of what each step showed."""
    replies: list[np.ndarray] = field(default_factory=list)
    """The policy's action after each step."""


class Lookahead:
    """Where the env is deterministic, it keeps the try that it chose, which the next decision need only extend.

    :param resamples: whether each try begins by drawing anew what is hidden
    """

    def __init__(self, policy: PlanningPolicy, gamma: float, is_noisy: bool, resamples: bool, rng: np.random.Generator):
        self._policy, self._gamma, self._rng = policy, gamma, rng
        self._is_noisy, self._resamples = is_noisy or resamples, resamples
        self.kept: _Try | None = None

    def choose(
        self,
        trial: Trial,
        observations: Observations,
        candidates: np.ndarray,
        memory: Any,
        budget: int,
        depth: int | None,
        evidence: float,
    ) -> np.ndarray:
        """Returns an action for each env.

        :param memory: the policy's, after these observations
        :param evidence: by how many times its doubt a candidate must beat the policy's action
        """
        fewest, n_envs, sight = MIN_FUTURES if self._is_noisy else 1, trial.n_envs, fingerprint(observations)
        candidates, kept = candidates[: budget // fewest], self._take_kept(sight, candidates[0])
        if (count := len(candidates)) < 2:
            return candidates[0]
        known = 0 if kept is None else len(kept.rewards)
        each = min((budget + known) // count, budget // (count - 1))
        depth = min(depth or (NOISY_DEPTH if self._is_noisy else each), each // fewest)
        if known > depth:
            return self.choose(trial, observations, candidates, memory, budget, depth, evidence)
        futures = each // depth if self._is_noisy else 1

        self._seeds = self._rng.integers(2**31, size=(futures, depth)).tolist()
        trial.spare_episodes()
        trial.reseed(int(self._rng.integers(2**31)), everything=True)
        root, zeros = trial.save(), np.zeros(n_envs)
        tries = [
            _Try(future, root, actions, memory, zeros, zeros == 0, zeros > 0, zeros)
            for actions in candidates
            for future in range(futures)
        ]
        tries[0] = kept or tries[0]
        # Side by side, all tries share each call of the policy. But that takes a restore at every step.
        for group in [[each] for each in tries] if trial.restores_by_replay else [tries]:
            for step in range(depth):
                if due := [each for each in group if len(each.rewards) == step and each.is_live.any()]:
                    self._advance(trial, due, step, is_last=step == depth - 1, is_alone=len(group) == 1)

        best = self._best(tries, count, evidence)
        if not self._is_noisy and (best == best[0]).all() and tries[best[0]].sights[0] != sight:
            self.kept = tries[best[0]]
        return candidates[best, np.arange(n_envs)]

    def _take_kept(self, sight: int, own: np.ndarray) -> _Try | None:
        """The rest of the last decision's try, if the envs and the policy have gone its way."""
        kept, self.kept = self.kept, None
        if kept is None or kept.lengths.min() < 2 or kept.sights.pop(0) != sight:
            return None
        del kept.rewards[0]
        kept.lengths = kept.lengths - 1
        return kept if np.allclose(kept.replies.pop(0), own, atol=1e-5) else None

    def _advance(self, trial: Trial, tries: list[_Try], step: int, is_last: bool, is_alone: bool) -> None:
        goes_on, n_envs, outcomes, masks = not (is_last and self._is_noisy), trial.n_envs, [], list[Any]()
        for each in tries:
            if each.state is not None:
                trial.restore(each.state)
            # Seeding at each step keeps the candidates' luck alike, even if one draws more numbers than another.
            trial.reseed(seed := self._seeds[each.future][step])
            if self._resamples and not step:
                trial.resample_hidden(seed)
            outcomes.append(trial.step(each.actions))
            masks.append(trial.action_masks() if goes_on else None)
            each.state = trial.save() if goes_on and (is_last or not is_alone) else None

        seen = map_arrays(lambda *arrays: np.concatenate(arrays), *(outcome.observations for outcome in outcomes))
        memory = None if tries[0].memory is None else np.concatenate([each.memory for each in tries])
        needs_values = is_last or any(outcome.is_cut_off.any() for outcome in outcomes)
        values = self._policy.values(seen, memory) if needs_values else np.zeros(len(tries) * n_envs)
        if goes_on:  # Without luck to average over, the policy's best guess is the most telling way to go on.
            futures = np.add.outer([each.future * n_envs for each in tries], np.arange(n_envs)).ravel()
            allowed = None if masks[0] is None else np.concatenate(masks)
            actions = self._policy.actions(seen, allowed, memory, not self._is_noisy, futures)
            memory = self._policy.remember(seen, memory)
        for number, (each, outcome) in enumerate(zip(tries, outcomes, strict=True)):
            rows = slice(number * n_envs, (number + 1) * n_envs)
            each.rewards.append(np.where(each.is_live, outcome.rewards, 0))
            each.values = np.where(each.is_live, values[rows], each.values)
            each.has_ended = each.has_ended | (each.is_live & outcome.is_over & ~outcome.is_cut_off)
            each.lengths, each.is_live = each.lengths + each.is_live, each.is_live & ~outcome.is_over
            if goes_on:
                each.actions, each.memory = take(actions, rows), None if memory is None else memory[rows]
                each.sights.append(fingerprint(outcome.observations))
                each.replies.append(each.actions)

    def _best(self, tries: list[_Try], count: int, evidence: float) -> np.ndarray:
        """For each env, the candidate whose gain over the first is largest once its doubts are taken off."""

        def table(rows: list[Any]) -> np.ndarray:
            return np.reshape(rows, (count, len(tries) // count, -1))  # [candidate, future, env]

        def lead(rows: list[Any]) -> np.ndarray:
            return table(rows) - table(rows)[0]

        ended = table([each.has_ended for each in tries])
        by_critic = lead([np.where(each.has_ended, 0, self._gamma**each.lengths * each.values) for each in tries])
        earned = lead([self._gamma ** np.arange(len(each.rewards)) @ each.rewards for each in tries])
        # A score is not discounted. Where no critic is needed, discounting would only favour the smaller, sooner gain.
        gains = np.where(ended & ended[0], lead([sum(each.rewards) for each in tries]), earned + by_critic)
        # The critic's error is the same in every future, so no number of them averages it out. That one try has ended
        # and the other goes on, though, is a fact.
        opinion = np.mean(by_critic * ~(ended | ended[0]), axis=1)
        error = opinion - np.minimum(opinion * CRITIC_ERROR, opinion / CRITIC_ERROR)
        luck = np.sqrt(gains.var(axis=1, ddof=1) / gains.shape[1]) if gains.shape[1] > 1 else 0.0
        margins = gains.mean(axis=1) - evidence * (luck + error)
        return np.where(margins > 1e-6 * np.abs(gains).mean(axis=1), margins, 0).argmax(axis=0)
