"""The paper's way: a critic values every state, and says where to branch."""

from collections.abc import Sequence
from dataclasses import dataclass

from llm_ttpo.config import TTPOConfig
from llm_ttpo.credit.base import Workshop
from llm_ttpo.rollouts import Response
from llm_ttpo.text_forest import TextForest, TextTree
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.policy_loss import LOSSES_BY_LENGTH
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
        forest = TextForest(self.args.search_settings(), workshop.branch_limit)
        slots = self.ranks.share(self.args.rollouts_per_round or 0)
        with gathered(self.learner.critic.model, self.learner.accelerator):
            for _ in range(self.args.search_rounds):
                responses = forest.run_round(workshop.sampler, slots, workshop.take_prompts, workshop.rng)
                self._check_reward_range(responses)
                workshop.note(responses)
        return forest.trees

    def samples(self, trees: Sequence[TextTree]) -> list[list[Sample]]:
        args = self.args
        whitens = args.normalize_advantage and args.scale_rewards != "none"
        by_length = args.loss_type in LOSSES_BY_LENGTH
        return samples_by_tree(trees, self.ranks, whitens, args.mask_truncated_completions, by_length)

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
