"""The settings of the searches that retry a state of an episode."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

DEFAULT_SEARCH: Mapping[str, Any] = MappingProxyType(
    {
        "max_searches": 7,
        "branch_horizon": None,
        "length_penalty": 0.6,
        "backup": "none",
        "search_baseline": "zero",
        "branch_selection": "peak",
        "branch_weighting": False,
    }
)
"""Every search argument, with its value under ``search="peak"``."""

PAPER_SEARCH: Mapping[str, Any] = MappingProxyType(
    {
        "max_searches": 1,
        "length_penalty": 0.6,
        "backup": "auto",
        "search_baseline": "mean",
        "branch_selection": "performance_difference",
        "branch_weighting": True,
    }
)
"""The settings of ``search="paper"``. ``TTPO(..., **PAPER_SEARCH)`` trains the same way."""
