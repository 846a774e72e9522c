"""Runs a transformer over a tree of tokens, so that a prefix is computed once for all the sequences that share it."""

from llm_ttpo.sharing.attention import Mask, TreeAttention, attending, inputs_at
from llm_ttpo.sharing.check import can_share, forbid_sharing
from llm_ttpo.sharing.packing import Packed, common_length, group_by_prefix, pack

__all__ = [
    "Mask",
    "Packed",
    "TreeAttention",
    "attending",
    "can_share",
    "common_length",
    "forbid_sharing",
    "group_by_prefix",
    "inputs_at",
    "pack",
]
