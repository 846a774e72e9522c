"""No critic: a prompt's trees value their own states. Without branches this is GRPO."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from llm_ttpo.branch_limit import BranchLimit
from llm_ttpo.config import TTPOConfig
from llm_ttpo.credit.base import Workshop
from llm_ttpo.credit.objectives import SPREAD_FLOOR, Objectives
from llm_ttpo.rollouts import Response
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.dealing import LOSSES_BY_LENGTH
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import Minibatch, Sample, samples_by_tree
from ttpo_core.siblings import (
    Branch,
    fork_budgets,
    fork_step,
    leaf_weights,
    left_out_advantages,
    valued_by_leaves,
    weighted_spread,
)


@dataclass
class _Family:
    """A tree before it has values."""

    responses: list[Response]
    fork: int = 0
    """The step of the first response that a second one retries."""
    is_spare: bool = False
    """Whether it took the place of a branch. That depends on another tree's tokens, so it is in no baseline."""

    @property
    def rollouts(self) -> list[Branch]:
        origins = (None, (0, self.fork))
        return [(at, each.steps, each.training_reward) for at, each in zip(origins, self.responses, strict=False)]


@dataclass
class SiblingCredit:
    """A group's trees may lie on several ranks."""

    args: TTPOConfig
    ranks: Ranks

    def grow(self, workshop: Workshop) -> list[TextTree]:
        args, sampler, size = self.args, workshop.sampler, self.args.trees_per_prompt
        count = self.ranks.share(args.rollouts_per_step // args.num_generations * size)
        own, _ = self.ranks.place(count)
        roots = sampler.sample(workshop.take_prompts(count), workshop.rng)
        workshop.note(roots)
        places = [divmod(place, size) for place in range(own.start, own.stop)]
        for root, (group, _) in zip(roots, places, strict=True):
            root.group = group
        families = [_Family([root]) for root in roots]
        if size < args.num_generations:
            families += self._branch_out(families, [number for _, number in places], workshop)
        with sampler.stopwatch("tree"):
            if args.normalizes_each_reward:
                objectives = Objectives(roots, workshop.reward_weights, self.ranks)
                objectives.normalize([response for family in families for response in family.responses])
            return self._valued(families)

    def _branch_out(self, families: list[_Family], numbers: list[int], workshop: Workshop) -> list[_Family]:
        """Give the first trees of each group a branch. Returns the trees drawn where there was no fork to take.

        :param numbers: each tree's, within its group
        """
        count, totals = self.args.num_generations - self.args.trees_per_prompt, defaultdict(list)
        roots = list(zip((family.responses[0] for family in families), numbers, strict=True))
        # Only trees that never branch set the budgets. So no fork depends on a token after it.
        for group, total in self.ranks.concatenate([(r.group, sum(r.entropies or ())) for r, n in roots if n >= count]):
            totals[group].append(total)
        families = [family for family, number in zip(families, numbers, strict=True) if number < count]
        parents = [family.responses[0] for family in families]
        steps = [
            _fork(root, fork_budgets(count, float(np.mean(totals[root.group])))[number], workshop.branch_limit)
            for root, number in roots
            if number < count
        ]
        prefixes = [parent.prefix(step) for parent, step in zip(parents, steps, strict=True)]
        responses = workshop.sampler.sample([each.prompt for each in parents], workshop.rng, prefixes, parents)
        new = []
        for family, step, response in zip(families, steps, responses, strict=True):
            response.is_branch, response.group = step > 0, family.responses[0].group
            if not step:
                new.append(_Family([response], is_spare=True))
            elif response.reward is not None:
                family.responses.append(response)
                family.fork = step
        workshop.note(responses)
        return new

    def _valued(self, families: list[_Family]) -> list[TextTree]:
        """Also sets the spread that each tree's advantages are divided by."""
        leaves = [
            (family.responses[0].group, reward, weight)
            for family in families
            if family.responses[0].reward is not None
            for (_, _, reward), weight in zip(family.rollouts, leaf_weights(family.rollouts), strict=True)
        ]
        leaves, by_group = self.ranks.concatenate(leaves), defaultdict(list)
        for group, *leaf in leaves:
            by_group[group].append(leaf)
        groups = {group: np.array(own).T for group, own in by_group.items()}
        rewards, weights = np.array(leaves).reshape(-1, 3).T[1:]
        of_batch, are_normalized = weighted_spread(rewards, weights), self.args.normalizes_each_reward
        scaling = "batch" if are_normalized else self.args.scale_rewards
        trees = []
        for family, baseline in zip(families, self._left_out_baselines(families), strict=True):
            # As in GRPO, a response that nothing scored has the advantage 0, and its tokens still count.
            root, value, spread = family.responses[0], family.responses[0].training_reward, 1.0
            if root.reward is not None:
                own_rewards, own_weights = (rewards, weights) if are_normalized else groups[root.group]
                # Measured from one of them, equal rewards have exactly their own value as their mean.
                value = float(own_rewards[0] + np.average(own_rewards - own_rewards[0], weights=own_weights))
                value = value if baseline is None else baseline
                spread = of_batch if scaling == "batch" else weighted_spread(own_rewards, own_weights)
            scale = 1.0 if scaling == "none" else spread + SPREAD_FLOOR
            trees.append(TextTree(valued_by_leaves(family.rollouts, value), family.responses, scale))
        return trees

    def _left_out_baselines(self, families: list[_Family]) -> list[float | None]:
        """For each tree the mean worth of its group's others. None for GRPO's baseline, which counts the tree too."""
        if self.args.trees_per_prompt == self.args.num_generations:
            return [None] * len(families)
        keys = [(family.responses[0].group, (self.ranks.index, at)) for at, family in enumerate(families)]
        own = [
            (*key, float(np.mean([each.training_reward for each in family.responses])))
            for key, family in zip(keys, families, strict=True)
            if family.responses[0].reward is not None and not family.is_spare
        ]
        worths = defaultdict[int, dict[tuple[int, int], float]](dict)
        for group, tree, worth in self.ranks.concatenate(own):
            worths[group][tree] = worth
        others = ([worth for each, worth in worths[group].items() if each != tree] for group, tree in keys)
        return [each[0] + float(np.mean(np.subtract(each, each[0]))) if each else None for each in others]

    def samples(self, trees: Sequence[TextTree]) -> list[list[Sample]]:
        by_length = self.args.loss_type in LOSSES_BY_LENGTH
        grouped = samples_by_tree(trees, self.ranks, False, self.args.mask_truncated_completions, by_length)
        for tree, samples in zip(trees, grouped, strict=True):
            for sample, advantages in zip(samples, left_out_advantages(tree.tree), strict=True):
                sample.columns["advantages"] = advantages / tree.scale
        return grouped

    def learn(self, minibatches: Sequence[Minibatch]) -> dict[str, float]:
        return {}


def _fork(root: Response, budget: float, limit: BranchLimit | None) -> int:
    """0 if there is none."""
    step, last = fork_step(root.entropies or (), budget), root.last_branch_step(limit)
    return 0 if step is None or root.reward is None or (last is not None and step > last) else step
