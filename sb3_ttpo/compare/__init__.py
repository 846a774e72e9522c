"""Did search help on my env? ``compare_searches``, and the command ``python -m sb3_ttpo.compare``."""

from sb3_ttpo.compare.comparison import Comparison
from sb3_ttpo.compare.runs import compare_searches

__all__ = ["Comparison", "compare_searches"]
