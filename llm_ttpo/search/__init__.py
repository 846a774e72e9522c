"""OPTS as test-time search, its baseline of independent sampling, and their results."""

from llm_ttpo.search.plotting import plot
from llm_ttpo.search.report import Score, score, table
from llm_ttpo.search.results import Results
from llm_ttpo.search.view import tree_html

__all__ = ["Results", "Score", "plot", "score", "table", "tree_html"]
