"""Problems from users' files or the hub, and the paper's preparation of a training set."""

from llm_ttpo.data.loading import SYSTEM_PROMPT, load_problems
from llm_ttpo.data.preparation import Prepared, prepare
from llm_ttpo.data.source import Source

__all__ = ["SYSTEM_PROMPT", "Prepared", "Source", "load_problems", "prepare"]
