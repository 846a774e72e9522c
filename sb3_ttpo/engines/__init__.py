"""Two ways to run the policy's networks: torch for every policy, and NumPy for a standard MLP."""

from sb3_ttpo.engines.base import Act, Engine, Epoch, Imitation, Objective
from sb3_ttpo.engines.numpy_path.eligibility import why_not_fast
from sb3_ttpo.engines.numpy_path.engine import NumpyEngine
from sb3_ttpo.engines.torch_path import TorchEngine

__all__ = ["Act", "Engine", "Epoch", "Imitation", "NumpyEngine", "Objective", "TorchEngine", "why_not_fast"]
