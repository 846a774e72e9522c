"""Search settings to pass to ``TTPO`` in place of its defaults."""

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
"""The paper's search: ``TTPO(..., **PAPER_SEARCH)``. To change a setting, ``**PAPER_SEARCH | {"max_searches": 3}``."""
