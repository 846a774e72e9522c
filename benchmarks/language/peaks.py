"""The control tasks' best search, on trial for language models. It brings no gain, so ``TTPOConfig`` lacks it."""

from dataclasses import replace

from llm_ttpo import TTPOConfig
from ttpo_core import SearchSettings

METHOD = "TTPO from peaks"


class PeakConfig(TTPOConfig):
    """Retries the peak of the critic's value, with no backup and no branch weights."""

    def search_settings(self) -> SearchSettings:
        return replace(super().search_settings(), selection="peak", backup="none", weighted=False)
