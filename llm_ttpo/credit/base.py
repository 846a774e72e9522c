"""What the trainer asks of a kind of credit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from llm_ttpo.branch_limit import BranchLimit
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response, RolloutSampler
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.samples import Minibatch, Sample


@dataclass(frozen=True)
class Workshop:
    """What it takes to grow one batch of trees."""

    sampler: RolloutSampler
    take_prompts: Callable[[int], list[Prompt]]
    """Every rank must call it equally often."""
    branch_limit: BranchLimit | None
    rng: np.random.Generator
    note: Callable[[Sequence[Response]], None]
    """To be called with every response that is drawn."""

    @property
    def reward_weights(self) -> list[float]:
        assert self.sampler.scorer is not None
        return self.sampler.scorer.weights


class Credit(Protocol):
    def grow(self, workshop: Workshop) -> list[TextTree]:
        """This rank's share of a batch of rollouts, as trees with their advantages."""

    def samples(self, trees: Sequence[TextTree]) -> list[list[Sample]]:
        """Each tree's rows, with advantages on the scale that the loss takes."""

    def learn(self, minibatches: Sequence[Minibatch]) -> dict[str, float]:
        """Train whatever it has to train, on the minibatches of one step of the trainer. Returns figures to log."""
