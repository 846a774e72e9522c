"""Two ways to run the policy's networks: torch for every policy, and compiled code for a standard MLP or LSTM."""

from sb3_ttpo.engines.base import Act, Engine, Epoch, Imitation, Objective
from sb3_ttpo.engines.compiled.eligibility import why_not_fast
from sb3_ttpo.engines.compiled.engine import CompiledEngine
from sb3_ttpo.engines.torch_path import TorchEngine

__all__ = ["Act", "CompiledEngine", "Engine", "Epoch", "Imitation", "Objective", "TorchEngine", "why_not_fast"]
