"""Test-time search with a trained policy and critic."""

import dataclasses
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch.nn import Module

from llm_ttpo.branch_limit import NoLaterThan
from llm_ttpo.data import system_prompts
from llm_ttpo.generation import Sampling
from llm_ttpo.prompts import Example, Prompt, PromptEncoder, check_has_prompt, context_length, stop_token_ids
from llm_ttpo.rewards.extraction import last_boxed, stored_text
from llm_ttpo.rewards.verifier import math_reward
from llm_ttpo.rollouts import RolloutSampler
from llm_ttpo.scoring import RewardFunc, RewardScorer, as_list
from llm_ttpo.search.config import SearchConfig
from llm_ttpo.search.journal import Journal, open_journal
from llm_ttpo.search.models import Models
from llm_ttpo.search.records import Grades, Header, Problem
from llm_ttpo.search.results import Results
from llm_ttpo.search.rounds import Rounds, UntilSolved
from ttpo_core.checks import check_choice, check_count

Output = str | os.PathLike[str] | None
_GRADING_BATCH = 1024
_TRIES_FOR_NOISE = 3


class Searcher:
    r"""Spends a budget of rollouts on a set of problems, by tree search or by independent sampling.

    ```python
    from llm_ttpo.data import load_problems
    from llm_ttpo.search import Searcher, table

    problems = load_problems("exam.csv")
    searcher = Searcher("runs/qwen3-1.7b")
    print(table(searcher.search(problems, budget=8), searcher.sample(problems, budget=8)))
    ```

    :param model: a folder that ``TTPOTrainer`` saved, or any causal language model, its name or its folder
    :param critic: a ``Critic``, a token-classification model, or a name or folder. By default the model folder's.
    :param reward_funcs: as for ``TTPOTrainer``. By default ``math_reward``, if the problems have gold answers.
    :param reward_weights: one weight for each reward function
    :param processing_class: the tokenizer, by default the model's
    :param extract_answer: from a response to the answer that it votes for; by default its last ``\boxed{}``
    :param options: the fields of :class:`SearchConfig`
    """

    def __init__(
        self,
        model: Any,
        critic: Any = None,
        *,
        reward_funcs: RewardFunc | Sequence[RewardFunc] | None = None,
        reward_weights: Sequence[float] | None = None,
        processing_class: Any = None,
        extract_answer: Callable[[str], str | None] = last_boxed,
        **options: Any,
    ) -> None:
        self.config = config = SearchConfig(**options)
        self._sampling = Sampling(temperature=config.temperature, top_p=config.top_p, top_k=config.top_k)
        self.models = models = Models(model, critic, processing_class, config)
        self.extract_answer = extract_answer
        self.system_prompt = system_prompts.trained_with(models.tokenizer)
        """The one that the model was trained with. It replaces the built-in one, unless you set it to None."""
        self._needs_golds = reward_funcs is None
        has_models = any(isinstance(each, str | os.PathLike | Module) for each in as_list(reward_funcs))
        # A reward model's score varies a little with its batch.
        self._tolerance = 0.05 if has_models else 1e-6
        self.scorer = RewardScorer(
            math_reward if reward_funcs is None else reward_funcs,
            models.tokenizer,
            reward_weights,
            chat_template_kwargs=config.chat_template_kwargs,
            model_kwargs={"dtype": models.dtype, **models.hub_options} if has_models else None,
            device=models.device,
            batch_size=config.critic_batch_size,
        )

    def search(
        self, problems: Iterable[Example], budget: int = 8, guidance: str = "reward", output: Output = None
    ) -> Results:
        """Run OPTS: exactly ``budget`` rollouts per problem on average. A root and a suffix each count as one.

        :param problems: rows with a ``prompt`` and, optionally, a ``benchmark``. Other columns go to the rewards.
        :param budget: the paper's k
        :param guidance: ``"reward"`` asks the reward functions about every rollout. ``"value"`` uses only the
            critic, and ends in a majority vote; any gold answers are first read after the last rollout, to grade.
        :param output: a JSON Lines file to write to as rollouts finish. The run in it is resumed, or extended.
        """
        check_choice("guidance", guidance, ("reward", "value"))
        if self.config.temperature == 0:
            raise ValueError("temperature=0 would draw the same token in every branch. Use a positive temperature.")
        return self._run(guidance, problems, budget, output)

    def sample(self, problems: Iterable[Example], budget: int = 8, output: Output = None) -> Results:
        """The baseline: ``budget`` independent responses to each problem. It needs no critic."""
        return self._run("independent", problems, budget, output)

    def _run(self, method: str, problems: Iterable[Example], budget: int, output: Output) -> Results:
        check_count("budget", budget, 1)
        config, models = self.config, self.models
        rows = [system_prompts.in_place_of_built_in(row, self.system_prompt) for row in _as_rows(problems)]
        # A value-guided search sees nothing of a row but its prompt.
        visible = [{"prompt": row["prompt"]} for row in rows] if method == "value" else rows
        scorer = self.scorer if method != "value" and self._can_score(rows) else None
        if method == "reward" and scorer is None:
            raise ValueError(
                "Reward-guided search needs gold answers in a 'solution' column, or reward_funcs of your own. "
                "Without either, use guidance='value'."
            )
        by_siblings = method != "independent" and models.credit == "siblings"
        if by_siblings and method == "value":
            raise ValueError("guidance='value' needs a critic, and credit='siblings' has none. Use guidance='reward'.")
        critic = None if method == "independent" or by_siblings else models.critic
        prompts = self._encode(visible, [models.policy_config, *([critic.model.config] if critic else [])])
        listed = [
            Problem(str(row.get("benchmark") or "problems"), row["prompt"], _solution(seen))
            for row, seen in zip(rows, visible, strict=True)
        ]
        settings = config.settings_to_record(method) | {
            "policy": models.policy_fingerprint(),
            "critic": critic and models.critic_fingerprint(),
            "problems": _digest((row.benchmark, prompt.token_ids) for row, prompt in zip(listed, prompts, strict=True)),
            "rewards": scorer and dict(zip(scorer.functions, scorer.weights, strict=True)),
            "reward_columns": scorer and _digest(map(dict, visible)),
            "extract_answer": getattr(self.extract_answer, "__name__", type(self.extract_answer).__name__),
        }
        search_settings = config.search_settings(method)
        if by_siblings:
            settings["credit"] = "siblings"
            search_settings = dataclasses.replace(search_settings, selection=UntilSolved(sum(self.scorer.weights)))

        def make_sampler() -> RolloutSampler:
            chats = any(prompt.is_conversational for prompt in prompts)
            stops = stop_token_ids(models.tokenizer, models.generation_config, chats)
            generator = models.generator(
                dataclasses.replace(self._sampling, stop_token_ids=stops, with_entropies=by_siblings)
            )
            return RolloutSampler(generator, config.max_completion_length, scorer, critic, config.critic_batch_size)

        marker = config.branch_no_later_than
        limit = NoLaterThan(models.tokenizer, marker) if method != "independent" and marker is not None else None
        batch_size = config.batch_size or (2048 if config.use_vllm else 32)
        with open_journal(output, Header(method, len(rows), settings, models.name), listed) as journal:
            if scorer is not None:
                self._check_rewards(journal, prompts)
            rounds = Rounds(
                journal, prompts, make_sampler, models.tokenizer, self.extract_answer, limit, batch_size, config.seed
            )
            rounds.run(search_settings, budget, config.progress_bar)
            if method == "value" and self._can_score(rows):
                self._grade(journal, [Prompt(row, prompt.token_ids) for row, prompt in zip(rows, prompts, strict=True)])
        return journal.results

    def _can_score(self, rows: Sequence[Example]) -> bool:
        return not self._needs_golds or any(_solution(row) is not None for row in rows)

    def _encode(self, rows: Sequence[Example], model_configs: list[Any]) -> list[Prompt]:
        config = self.config
        limits = (context_length(*model_configs), config.use_vllm and config.vllm_max_model_length)
        max_length = min(filter(None, limits), default=None)
        encoder = PromptEncoder(
            self.models.tokenizer, config.max_completion_length, max_length, config.chat_template_kwargs
        )
        encoder.check_column([row["prompt"] for row in rows], "the problems")
        return encoder.encode(rows)

    def _rewards(self, results: Results, prompts: list[Prompt], first: int) -> list[float | None]:
        """Of one batch of stored rollouts, as they are scored now."""
        batch = results.samples[first : first + _GRADING_BATCH]
        responses = [results.prefix_tokens(s.tree, s.branch_from) + s.token_ids.tolist() for s in batch]
        return [score.reward for score in self.scorer.score([prompts[s.problem] for s in batch], responses)]

    def _check_rewards(self, journal: Journal, prompts: list[Prompt]) -> None:
        """A function can change under its name, or through all that it calls. Only its scores tell."""
        results = journal.results

        def differ(*pair: list[float | None]) -> np.ndarray:
            one, other = np.array(pair, dtype=float)
            return np.flatnonzero(~np.isclose(one, other, self._tolerance, self._tolerance, equal_nan=True))

        for first in range(0, len(results.samples), _GRADING_BATCH):
            stored = [sample.reward for sample in results.samples[first : first + _GRADING_BATCH]]
            if len(changed := differ(stored, now := self._rewards(results, prompts, first))):
                if any(len(differ(now, self._rewards(results, prompts, first))) for _ in range(_TRIES_FOR_NOISE)):
                    warnings.warn(f"The rewards are random, so a change since {journal.path} began would go unseen.")
                    return
                raise ValueError(
                    f"{journal.path} was scored by other reward functions: rollout {first + changed[0]} got "
                    f"{stored[changed[0]]}, and gets {now[changed[0]]} now. Restore them, or choose another output."
                )

    def _grade(self, journal: Journal, prompts: list[Prompt]) -> None:
        """Score a finished value-guided search. It is done anew each time, so gold answers can be corrected."""
        results = journal.results
        firsts = range(0, len(results.samples), _GRADING_BATCH)
        rewards = [reward for first in firsts for reward in self._rewards(results, prompts, first)]
        grades = Grades(rewards, [_solution(prompt.example) for prompt in prompts])
        if grades != results.grades:
            journal.add([grades])


def search(
    model: Any,
    problems: Iterable[Example],
    budget: int = 8,
    guidance: str = "reward",
    output: Output = None,
    **options: Any,
) -> Results:
    """Load a model and search once: short for ``Searcher(model, **options).search(problems, ...)``."""
    return Searcher(model, **options).search(problems, budget, guidance, output)


def _as_rows(problems: Iterable[Example]) -> list[Example]:
    rows = [] if isinstance(problems, str | os.PathLike | Mapping) else list(problems)
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise ValueError(
            f"problems={problems!r:.60} holds no rows. Pass load_problems(path), a Dataset, "
            "or a list such as [{'prompt': ..., 'solution': ...}]."
        )
    for row in rows:
        check_has_prompt(row, "A problem")
    return rows


def _solution(row: Example) -> str | None:
    return stored_text(row.get("solution", row.get("answer")))


def _digest(items: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(json.dumps(item, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:16]
