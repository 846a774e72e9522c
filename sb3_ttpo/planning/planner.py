"""`Planner`: its arguments, and the two ways to use it."""

import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize
from tqdm.auto import tqdm

from sb3_ttpo.compat import offers_masks
from sb3_ttpo.observations import Observations, count_of, map_arrays
from sb3_ttpo.planning.lookahead import Lookahead
from sb3_ttpo.planning.policy import PlanningPolicy
from sb3_ttpo.planning.solver import RULES, Solution, Solver
from sb3_ttpo.sim.simulator import Simulator
from ttpo_core.checks import check_choice, check_count, check_flag, is_number_in


class Planner:
    """Lets a trained model try actions in its env before it takes them. The env is left as it was found.

    ```python
    planner = Planner(model, env, budget=200)
    evaluate_policy(planner, env)  # looks ahead before each action
    solution = planner.solve(seed=3, budget=10_000)  # searches one whole episode
    ```

    :param model: a ``PPO``, ``MaskablePPO`` or ``RecurrentPPO``, or one of ours in their place
    :param env: the very env that the actions are for, with the ``VecNormalize`` and frame stack that the model needs
    :param budget: the most simulated steps for each decision of `predict`, in each env
    :param candidates: the most actions that a decision compares
    :param depth: the steps of each try. By default 4 on a noisy env, and otherwise as many as the budget allows.
    :param evidence: by how many times its doubt an action must beat the policy's own
    :param sees_all: say that the env hides nothing from the agent, or that `predict` may use what it hides
    :param seed: of the planner's own luck
    """

    def __init__(
        self,
        model: Any,
        env: gym.Env | VecEnv,
        budget: int = 200,
        *,
        candidates: int = 4,
        depth: int | None = None,
        evidence: float = 1.0,
        sees_all: bool = False,
        seed: int | None = 0,
    ):
        check_count("budget", budget, minimum=2)
        check_count("candidates", candidates, minimum=1)
        check_flag("sees_all", sees_all)
        if depth is not None:
            check_count("depth", depth, minimum=1)
        if not is_number_in(evidence, 0, math.inf):
            raise ValueError(f"evidence={evidence!r} is not allowed. Use a number of at least 0.")
        if not isinstance(env, gym.Env | VecEnv):
            raise TypeError(f"env={env!r} is no env. Pass the very env, or VecEnv, that the actions are for.")
        self.model, self.env = model, env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
        _check_fit(model, self.env)
        self.budget, self.candidates, self.depth, self.evidence = budget, candidates, depth, evidence
        self.steps = 0
        """All the steps that it has simulated."""
        # A stream apart from any that an env with the same seed would have.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x706C616E,)))
        self._policy = PlanningPolicy(model, self._rng)
        self._has_masks = self._policy.is_maskable and offers_masks(self.env)
        self._simulator = Simulator(self.env)
        self.check = self._simulator.check_for_planning()
        """The result of the env's replay test, which says whether it is deterministic."""
        resamples, self._why_hidden = False, None
        if not sees_all:
            with self._simulator.trial(self._has_masks) as trial:
                resamples, self._why_hidden = trial.can_resample(), trial.why_hidden()
        self._lookahead = Lookahead(self._policy, model.gamma, not self.check.deterministic, resamples, self._rng)

    def predict(
        self,
        observation: Observations,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Any]:
        """As ``model.predict``, after looking ahead in futures of its own. The observation must be the present one.

        :param state: for a recurrent model, what the last call returned. It is the planner's own, not the model's.
        :param deterministic: whether the action to beat is the policy's likeliest, or a sampled one
        :param action_masks: by default, the env is asked
        :raises ValueError: if the env may hide something from the agent, and has no ``resample_hidden``
        """
        if self._why_hidden is not None:
            raise ValueError(
                f"The planner might use what the agent has not seen of this env, since {self._why_hidden}. Give the "
                "env a method resample_hidden(self, rng) that draws anew whatever is hidden. If nothing is, or if "
                "looking is allowed, pass sees_all=True."
            )
        policy, n_envs = self.model.policy, self.env.num_envs
        policy.set_training_mode(False)
        is_batch = policy.obs_to_tensor(observation)[1]
        batch = observation if is_batch else map_arrays(lambda part: np.asarray(part)[None], observation)
        if (count := count_of(batch)) != n_envs:
            raise ValueError(f"Got {count} observations for {n_envs} envs. Pass what the env returned.")
        is_start = np.reshape(False if episode_start is None else episode_start, (-1, 1, 1, 1, 1))
        if (memory := self._policy.first_memory(n_envs)) is not None and state is not None:
            if np.shape(state) != memory.shape:
                raise ValueError("This state lacks the critic's memory. Pass the one that Planner.predict returned.")
            memory = np.where(is_start, memory, state)
        after, stack = self._policy.remember(batch, memory), self._simulator.stack
        with self._simulator.trial(self._has_masks) as trial:
            if is_start.any() or stack is not self._simulator.stack:
                self._lookahead.kept = None
            masks = trial.action_masks() if action_masks is None else np.array(action_masks, bool).reshape(n_envs, -1)
            offered = self._policy.candidates(batch, masks, memory, deterministic, self.candidates)
            chosen = self._lookahead.choose(trial, batch, offered, after, self.budget, self.depth, self.evidence)
            self.steps += trial.steps
        return chosen if is_batch else chosen[0], after

    def solve(self, seed: int = 0, budget: int = 10_000, *, rule: str = "improve", progress: bool = True) -> Solution:
        """Search the episode that ``reset(seed=seed)`` begins. On Ctrl-C it returns the best so far.

        :param budget: the steps to take in all
        :param rule: ``"improve"`` changes parts of the best episode. ``"paper"`` retries where the paper would.
            ``"independent"`` takes the best of whole sampled episodes.
        :param progress: whether to show a bar
        """
        check_count("seed", seed)
        check_count("budget", budget, minimum=1)
        check_choice("rule", rule, RULES)
        if self.env.num_envs != 1:
            raise ValueError(f"solve searches one episode, and this VecEnv has {self.env.num_envs} envs. Give it one.")
        if not self.check.deterministic:
            warnings.warn(f"This env is noisy, so the plan holds for seed={seed} alone: it knows that seed's luck.")
        self.model.policy.set_training_mode(False)
        with self._simulator.trial(self._has_masks) as trial, tqdm(total=budget, disable=not progress) as bar:

            def report(steps: int, best: float) -> None:
                bar.set_postfix(best=best, refresh=False)
                bar.update(steps - bar.n)

            solver = Solver(trial, self._policy, self.model, rule, self._rng)
            try:
                solver.run(seed, budget, report)
            except KeyboardInterrupt:
                if not solver.best:
                    raise
        self.steps += trial.steps
        return solver.solution(seed)


def _check_fit(model: Any, env: VecEnv) -> None:
    policy = getattr(model, "policy", None)
    if not isinstance(policy, BasePolicy) or not hasattr(policy, "predict_values"):
        raise TypeError(f"A {type(model).__name__} has no critic of states. Pass a model of PPO's or TTPO's family.")
    theirs, ours = policy.observation_space, env.observation_space
    sizes = [gym.spaces.flatdim(space) for space in (theirs, ours)]  # SB3 may have turned a picture's axes round.
    if sizes[0] != sizes[1] or policy.action_space != env.action_space:
        raise ValueError(
            f"The model takes {theirs} and gives {policy.action_space}, but the env has {ours} and {env.action_space}. "
            "Give the env the wrappers that it had in training, such as its frame stack."
        )
    if model.get_vec_normalize_env() is not None and unwrap_vec_normalize(env) is None:
        raise ValueError(
            "The model was trained with VecNormalize, and this env has none. Wrap it in one with the same statistics, "
            "by VecNormalize.load or sync_envs_normalization."
        )
