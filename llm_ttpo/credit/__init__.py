"""The two ways to judge a token: by a critic, or by its siblings. `base` has what they share."""

from llm_ttpo.credit.base import Credit, Workshop
from llm_ttpo.credit.by_critic import CriticCredit
from llm_ttpo.credit.by_siblings import SiblingCredit

__all__ = ["Credit", "CriticCredit", "SiblingCredit", "Workshop"]
