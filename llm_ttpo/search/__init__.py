"""OPTS as test-time search, its baseline of independent sampling, and their results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from llm_ttpo.search.config import SearchConfig
from llm_ttpo.search.plotting import plot
from llm_ttpo.search.report import Score, score, table
from llm_ttpo.search.results import Results
from llm_ttpo.search.view import tree_html
from ttpo_core.extras import require

if TYPE_CHECKING:
    from llm_ttpo.search.searcher import Searcher, search

__all__ = ["Results", "Score", "SearchConfig", "Searcher", "plot", "score", "search", "table", "tree_html"]


def __getattr__(name: str) -> Any:
    """Results are read without torch, which only the search itself imports."""
    if name not in ("Searcher", "search"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("llm", "torch", "transformers", "trl", "peft")
    return getattr(import_module("llm_ttpo.search.searcher"), name)
