"""One decision: try each candidate action in a few futures, and overrule the policy if another is clearly better."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations, map_arrays, take
from sb3_ttpo.planning.policy import Candidates, PlanningPolicy
from sb3_ttpo.sim.trial import Outcome, States, Trial

NOISY_DEPTH = 4
MIN_FUTURES = 2  # Evidence against luck takes at least two.
# Shorter tries lean on the critic, whose errors no number of futures averages out. There the policy's own preference
# counts too: each unit of log-odds weighs this share of the critic's usual surprise in one step.
TRUST_IN_THE_POLICY = 0.3


@dataclass(eq=False)
class _Try:
    """One candidate in one future, in all envs."""

    future: int
    state: States | None
    """None while the envs are in it."""
    actions: np.ndarray
    is_live: np.ndarray
    total: np.ndarray
    estimates: list[np.ndarray]
    """After each step, the discounted rewards so far plus the critic's value."""


class Lookahead:
    """:param evidence: by how many of its standard errors a candidate must beat the policy's action"""

    def __init__(self, trial: Trial, policy: PlanningPolicy, gamma: float, is_noisy: bool, evidence: float):
        self._trial, self._policy, self._gamma = trial, policy, gamma
        self._is_noisy, self._evidence = is_noisy, evidence

    def choose(self, offered: Candidates, budget: int, depth: int | None, rng: np.random.Generator) -> np.ndarray:
        """Returns an action for each env."""
        fewest = MIN_FUTURES if self._is_noisy else 1
        candidates, log_odds = (each[: budget // fewest] for each in offered)
        if len(candidates) < 2:
            return candidates[0]
        each = budget // len(candidates)
        depth = min(depth or (NOISY_DEPTH if self._is_noisy else each), each // fewest)
        futures, n_envs = each // depth if self._is_noisy else 1, self._trial.n_envs
        self._seeds = rng.integers(2**31, size=(futures, depth)).tolist()
        self._trial.spare_episodes()
        self._trial.reseed(int(rng.integers(2**31)), everything=True)
        root = self._trial.save()
        tries = [
            _Try(future, root, actions, np.ones(n_envs, bool), np.zeros(n_envs), [])
            for actions in candidates
            for future in range(futures)
        ]
        # Side by side, all tries share each call of the policy. But that takes a restore at every step.
        for group in [[each] for each in tries] if self._trial.restores_by_replay else [tries]:
            self._play(group, depth)
        estimates = np.array([each.estimates for each in tries]).reshape(len(candidates), futures, depth, n_envs)
        is_exact = ~np.array([each.is_live for each in tries]).reshape(len(candidates), futures, n_envs).any(axis=1)
        return candidates[self._best(estimates, is_exact, log_odds), np.arange(n_envs)]

    def _play(self, tries: list[_Try], depth: int) -> None:
        for step in range(depth):
            if live := [each for each in tries if each.is_live.any()]:
                self._advance(live, step, is_last=step == depth - 1)
            for each in tries:
                each.estimates += each.estimates[-1:] * (step + 1 - len(each.estimates))

    def _advance(self, tries: list[_Try], step: int, is_last: bool) -> None:
        trial, n_envs = self._trial, self._trial.n_envs
        outcomes: list[Outcome] = []
        masks: list[Any] = []
        for each in tries:
            if each.state is not None:
                trial.restore(each.state)
            # Seeding at each step keeps the candidates' luck alike, even if one draws more numbers than another.
            trial.reseed(self._seeds[each.future][step])
            outcomes.append(trial.step(each.actions))
            masks.append(None if is_last else trial.action_masks())
            each.state = None if is_last or len(tries) == 1 else trial.save()
        observations: Observations = map_arrays(lambda *a: np.concatenate(a), *(o.observations for o in outcomes))
        values = self._policy.values(observations).reshape(len(tries), n_envs)
        for each, outcome, value in zip(tries, outcomes, values, strict=True):
            each.total = each.total + each.is_live * self._gamma**step * outcome.rewards
            estimate = each.total + self._gamma ** (step + 1) * value * (~outcome.is_over | outcome.is_cut_off)
            each.estimates.append(np.where(each.is_live, estimate, each.estimates[-1] if step else 0))
            each.is_live = each.is_live & ~outcome.is_over
        if not is_last:
            # Without luck to average over, the policy's best guess is the most telling way to go on.
            all_masks = None if masks[0] is None else np.concatenate(masks)
            if self._is_noisy:
                futures = np.add.outer([each.future * n_envs for each in tries], np.arange(n_envs)).ravel()
                actions = self._policy.actions_with_common_noise(observations, all_masks, futures)
            else:
                actions = self._policy.actions(observations, all_masks, deterministic=True)
            for number, each in enumerate(tries):
                each.actions = take(actions, slice(number * n_envs, (number + 1) * n_envs))

    def _best(self, estimates: np.ndarray, is_exact: Any, log_odds: np.ndarray) -> np.ndarray:
        """For each env, the candidate whose gain over the first is largest once its doubt is taken off.

        :param estimates: ``[candidates, futures, depth, envs]``
        :param is_exact: ``[candidates, envs]``, whether all its tries reached the end of the episode
        """
        gains = estimates - estimates[0]
        futures, depth = gains.shape[1:3]
        of_noise = gains[:, :, -1].var(axis=1, ddof=1) / futures if futures > 1 else 0.0
        # A right critic would give the same gain wherever the tries were cut off. How far it does not shows its error.
        needs_critic = ~(is_exact & is_exact[0])
        of_critic = gains.mean(axis=1)[:, depth // 2 :].var(axis=1) * needs_critic
        doubt = np.sqrt(of_noise + of_critic)
        if depth < NOISY_DEPTH:
            surprises = np.diff(estimates, axis=2) if depth > 1 else estimates - estimates.mean(axis=(0, 1))
            doubt += TRUST_IN_THE_POLICY * log_odds * np.sqrt(np.square(surprises).mean(axis=(0, 1, 2))) * needs_critic
        return (gains[:, :, -1].mean(axis=1) - self._evidence * doubt).argmax(axis=0)
