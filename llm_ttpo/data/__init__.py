"""Problems from users' files or the hub, and the paper's preparation of a training set."""

from llm_ttpo.data.loading import load_problems
from llm_ttpo.data.preparation import Prepared, prepare
from llm_ttpo.data.source import Source
from llm_ttpo.data.system_prompts import SYSTEM_PROMPT

__all__ = ["SYSTEM_PROMPT", "Prepared", "Source", "load_problems", "prepare"]
