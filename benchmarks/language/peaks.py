"""The control tasks' best search, on trial for language models. It brings no gain, so ``TTPOConfig`` lacks it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from llm_ttpo import TTPOConfig
from ttpo_core import SearchSettings, Tree

METHOD = "TTPO from peaks"


@contextmanager
def retrying_from_peaks() -> Iterator[None]:
    """Within this, trainers retry the peak of the critic's value, with no backup and no branch weights."""
    configured = TTPOConfig.search_settings

    def search_settings(config: TTPOConfig) -> SearchSettings:
        return replace(configured(config), selection="peak", backup="none")

    def weights(tree: Tree, rollout: int) -> np.ndarray:
        return np.ones(len(tree.rewards(rollout)))

    with patch.object(TTPOConfig, "search_settings", search_settings), patch.object(Tree, "weights", weights):
        yield
