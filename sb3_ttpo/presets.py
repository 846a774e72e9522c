"""The settings of the searches that retry a state of an episode."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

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
"""The paper's settings, which are the defaults. A call that names all six and no ``search`` gets ``"paper"``."""

DEFAULT_SEARCH: Mapping[str, Any] = MappingProxyType({**PAPER_SEARCH, "branch_horizon": None})
"""Every search argument, with its default."""

PEAK_SEARCH: Mapping[str, Any] = MappingProxyType(
    {
        **DEFAULT_SEARCH,
        "max_searches": 7,
        "backup": "none",
        "search_baseline": "zero",
        "branch_selection": "peak",
        "branch_weighting": False,
    }
)
"""Their values under ``search="peak"``."""
