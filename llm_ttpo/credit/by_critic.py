"""The paper's way: a critic values every state, and says where to branch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from llm_ttpo.config import TTPOConfig
from llm_ttpo.credit.base import Workshop
from llm_ttpo.credit.objectives import Objectives
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response
from llm_ttpo.text_forest import TextForest, TextTree
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.dealing import LOSSES_BY_LENGTH
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import Minibatch, Sample, samples_by_tree
from llm_ttpo.training.sharding import gathered
from llm_ttpo.training.update import Updater


@dataclass
class CriticCredit:
    args: TTPOConfig
    ranks: Ranks
    learner: CriticLearner
    updater: Updater

    def grow(self, workshop: Workshop) -> list[TextTree]:
        args, sampler, objectives = self.args, workshop.sampler, None
        forest = TextForest(args.search_settings(), workshop.branch_limit)
        rounds = [self.ranks.share(size) for size in args.pace.rounds]
        supply = self._supply(workshop, rounds)
        with gathered(self.learner.critic.model, self.learner.accelerator):
            for slots in rounds:
                with sampler.stopwatch("tree"):
                    branches = forest.forest.choose(slots)
                new = supply(slots - len(branches))
                responses = forest.draw(sampler, branches, [prompt for _, prompt in new], workshop.rng)
                groups = [forest.trees[each.tree].responses[0].group for each in branches] + [group for group, _ in new]
                for response, group in zip(responses, groups, strict=True):
                    response.group = group
                if args.normalizes_each_reward:
                    objectives = objectives or Objectives(responses, workshop.reward_weights, self.ranks)
                    objectives.normalize(responses)
                self._check_reward_range(responses)
                self._center(responses)
                with sampler.stopwatch("tree"):
                    forest.add_all(responses, branches)
                workshop.note(responses)
        return forest.trees

    def _supply(self, workshop: Workshop, rounds: list[int]) -> Callable[[int], list[tuple[int, Prompt]]]:
        """Gives the prompts of new trees, each with its group. At GRPO's pace, a batch has GRPO's prompts."""
        size = self.args.num_generations
        if self.args.pace.is_papers or size == 1:
            return lambda count: [(0, prompt) for prompt in workshop.take_prompts(count)]
        own, _ = self.ranks.place(sum(rounds))
        places = list(zip(range(own.start, own.stop), workshop.take_prompts(sum(rounds)), strict=True))
        if len(self.args.pace.rounds) > 1:  # The groups take turns, so branches take the same number from each.
            places.sort(key=lambda pair: pair[0] % size)
        waiting = ((place // size, prompt) for place, prompt in places)
        return lambda count: list(islice(waiting, count))

    def _center(self, responses: Sequence[Response]) -> None:
        """A critic's error fades along a response, so one that starts far off would teach a length."""
        critic = self.learner.critic
        if not (self.args.center_rewards and critic.is_new):
            return
        if rewards := self.ranks.concatenate([each.training_reward for each in responses if each.reward is not None]):
            value = critic.start_at(float(np.mean(rewards)))
            for response in responses:
                response.values = np.full(response.steps, value)

    def samples(self, trees: Sequence[TextTree]) -> list[list[Sample]]:
        args = self.args
        whitens = args.normalize_advantage and args.scale_rewards != "none"
        by_length = args.loss_type in LOSSES_BY_LENGTH
        grouped = samples_by_tree(trees, self.ranks, whitens, args.mask_truncated_completions, by_length)
        rewards = self.ranks.concatenate([each.training_reward for tree in trees for each in tree.responses])
        # Only the critic's noise would be left in the advantages, and whitening or Adam would make a full step of it.
        if args.center_rewards and len(rewards) > 1 and min(rewards) == max(rewards):
            for sample in chain.from_iterable(grouped):
                sample.columns["advantages"] = np.zeros(sample.row.steps)
        return grouped

    def learn(self, minibatches: Sequence[Minibatch]) -> dict[str, float]:
        figures = self.updater.train_critic(self.learner, minibatches)
        self.learner.scheduler.step()
        return figures

    def _check_reward_range(self, responses: Sequence[Response]) -> None:
        for reward in (response.reward for response in responses):
            if self.learner.critic.sigmoid and reward is not None and not -1e-6 <= reward <= 1 + 1e-6:
                raise ValueError(
                    f"A response got the reward {reward}, which a sigmoid critic can never predict. "
                    "Scale the rewards into [0, 1], or set critic_sigmoid=False."
                )
