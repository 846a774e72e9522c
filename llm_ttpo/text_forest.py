"""The core's trees, with the tokens that they stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from llm_ttpo.branch_limit import BranchLimit
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response, RolloutSampler
from ttpo_core import Forest, Rollout, SearchSettings, Start, Tree


@dataclass
class TextTree:
    """The responses to one prompt. ``responses[i]`` is rollout ``i`` of ``tree``."""

    tree: Tree
    responses: list[Response]
    scale: float = 1.0
    """What its advantages are divided by, where that is not settled over the whole update."""

    @property
    def prompt(self) -> Prompt:
        return self.responses[0].prompt

    def prefix(self, rollout: int, step: int) -> list[int]:
        """The response tokens before a state."""
        return self.responses[rollout].prefix(step)

    def greedy_response(self) -> Response:
        """The response at the end of the greedy path."""
        return self.responses[self.tree.greedy_path()[-1][0]]


class TextForest:
    """Grows trees of responses, one batched round at a time.

    :param settings: the settings of the search
    :param branch_limit: how late a branch may start, such as ``NoLaterThan``
    :param rng: needed for ``selection="random"``
    """

    def __init__(
        self, settings: SearchSettings, branch_limit: BranchLimit | None = None, rng: np.random.Generator | None = None
    ):
        self.forest = Forest(settings, rng)
        self.branch_limit = branch_limit
        self.trees: list[TextTree] = []
        self.unscored: list[Response] = []
        """Responses for which every reward function returned None. They use up a slot, but join no tree."""

    def run_round(
        self,
        sampler: RolloutSampler,
        slots: int,
        take_prompts: Callable[[int], Sequence[Prompt]],
        rng: np.random.Generator,
    ) -> list[Response]:
        """Spend ``slots`` rollouts: on the best branches first, and on new prompts for the rest.

        :param take_prompts: returns the given number of new prompts. It is called once, even for 0.
        :param rng: the only source of randomness
        """
        with sampler.stopwatch("tree"):
            branches = self.forest.choose(slots)
        return self.grow(sampler, branches, take_prompts(slots - len(branches)), rng)

    def grow(
        self,
        sampler: RolloutSampler,
        branches: Sequence[Start],
        new_prompts: Sequence[Prompt],
        rng: np.random.Generator,
    ) -> list[Response]:
        """Sample the branches and a new tree for each prompt in one batch, and return the responses in that order."""
        responses = self.draw(sampler, branches, new_prompts, rng)
        with sampler.stopwatch("tree"):
            self.add_all(responses, branches)
        return responses

    def draw(
        self,
        sampler: RolloutSampler,
        branches: Sequence[Start],
        new_prompts: Sequence[Prompt],
        rng: np.random.Generator,
    ) -> list[Response]:
        """The first half of `grow`."""
        prompts, prefixes, parents = [], [], list[Response | None]()
        for tree, state in branches:
            if state is None:
                raise ValueError(f"Start({tree}) is no branch. Pass the prompt of a new tree in new_prompts.")
            prompts.append(self.trees[tree].prompt)
            prefixes.append(self.trees[tree].prefix(*state))
            parents.append(self.trees[tree].responses[state[0]])
        arguments = [*prompts, *new_prompts], rng, prefixes + [[] for _ in new_prompts]
        if any(parent and parent.turns for parent in parents):
            return sampler.sample(*arguments, parents + [None] * len(new_prompts))
        return sampler.sample(*arguments)  # A sampler without tools need not take parents.

    def add_all(self, responses: Sequence[Response], branches: Sequence[Start]) -> None:
        """The second half of `grow`."""
        for response, branch in zip_longest(responses, branches):
            self.add(response, branch)

    def add(self, response: Response, branch: Start | None = None) -> None:
        """Attach a response where it branched, or plant it as a new tree. Its last token gets the reward."""
        settings = self.forest.settings
        response.is_branch = branch is not None
        if response.values is None:
            raise ValueError("The response has no values, and a tree needs them. Give the sampler a critic.")
        if response.reward is None and settings.guidance == "reward":
            self.unscored.append(response)
            return
        rewards = np.zeros(len(response.values))
        rewards[-1] = response.training_reward
        searches_left = settings.max_searches - (0 if branch is None else len(self.trees[branch.tree].responses))
        max_depth = response.last_branch_step(self.branch_limit) if searches_left > 0 else None
        if max_depth is not None and branch is not None and branch.branch_from is not None:
            max_depth += self.trees[branch.tree].tree.depth(*branch.branch_from)
        # The length limit ends the episode like a stop token, so nothing is bootstrapped.
        self.forest.add(branch or Start(len(self.trees)), Rollout(rewards, response.values, 0.0, max_depth))
        if branch is None:
            self.trees.append(TextTree(self.forest.trees[-1], [response]))
        else:
            self.trees[branch.tree].responses.append(response)
