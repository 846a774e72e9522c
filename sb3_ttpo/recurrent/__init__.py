"""The drop-in for sb3-contrib's ``RecurrentPPO``."""

from ttpo_core.extras import require

require("contrib", "sb3_contrib")

from sb3_ttpo.recurrent.algorithm import RecurrentTTPO  # noqa: E402

__all__ = ["RecurrentTTPO"]
