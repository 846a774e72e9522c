"""The method of the paper "OPTS-TTPO", for any domain: trees, search and weighted losses."""

from ttpo_core.forest import Forest, Rollout, SearchSettings, Start, search
from ttpo_core.losses import clipped_policy_loss, clipped_value_loss, weighted_mean, whiten
from ttpo_core.metrics import effective_sample_size, search_metrics
from ttpo_core.selection import Site, performance_difference, select_branch
from ttpo_core.tree import Tree

__version__ = "0.1.0"

__all__ = [
    "Forest",
    "Rollout",
    "SearchSettings",
    "Site",
    "Start",
    "Tree",
    "clipped_policy_loss",
    "clipped_value_loss",
    "effective_sample_size",
    "performance_difference",
    "search",
    "search_metrics",
    "select_branch",
    "weighted_mean",
    "whiten",
]
