"""PPO with tree search for language models. ``TTPOTrainer`` is called like TRL's ``GRPOTrainer``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ttpo_core import __version__
from ttpo_core.extras import require

if TYPE_CHECKING:
    from llm_ttpo.config import TTPOConfig
    from llm_ttpo.critic import Critic
    from llm_ttpo.trainer import TTPOTrainer

# Imported on first use, so that reward workers and `--help` start without torch.
_HOMES = {"Critic": "llm_ttpo.critic", "TTPOConfig": "llm_ttpo.config", "TTPOTrainer": "llm_ttpo.trainer"}

__all__ = ["Critic", "TTPOConfig", "TTPOTrainer", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("llm", "torch", "transformers", "trl", "accelerate", "datasets", "peft")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
