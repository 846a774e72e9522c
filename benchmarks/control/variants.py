"""The search settings that are compared. All but ``DEFAULT`` are spelled out, so that new defaults change no run."""

from functools import partial
from typing import Any

from benchmarks.control import trials

GRID_PENALTIES = tuple(tenths / 10 for tenths in range(11))
GRID_SEARCHES = tuple(range(1, 9))

PAPER_SEARCH = {
    "max_searches": 1,
    "branch_horizon": None,
    "length_penalty": 0.6,
    "backup": "max",
    "search_baseline": "mean",
    "branch_selection": "performance_difference",
    "branch_weighting": True,
    "pessimistic_vf_clip": True,
}
VARIANTS: dict[str, dict[str, Any]] = {
    "ppo": PAPER_SEARCH | {"max_searches": 0},
    "paper": PAPER_SEARCH,
    "random_mean": PAPER_SEARCH | {"backup": "mean", "branch_selection": "random"},
    "guided_mean": PAPER_SEARCH | {"backup": "mean"},
    "guided_max": PAPER_SEARCH,
    "guided_max_unweighted": PAPER_SEARCH | {"branch_weighting": False},
}

# TTPO as it ships, with the baseline's value clipping. "equal_time" also trains SB3's PPO for as long as the run took.
DEFAULT = {"pessimistic_vf_clip": True, "equal_time": True}

_EAGER = PAPER_SEARCH | {"max_searches": 7, "backup": "mean", "search_baseline": "zero"}
_UNWEIGHTED = _EAGER | {"branch_weighting": False}
_RESTARTS = _UNWEIGHTED | {"backup": "none"}
# Candidates for TTPO's defaults. "callback" makes an object that changes the run from outside.
CANDIDATES: dict[str, dict[str, Any]] = {
    "unweighted": _UNWEIGHTED,
    "unweighted_max": _UNWEIGHTED | {"backup": "max"},
    "unweighted_selective": _UNWEIGHTED | {"backup": "max", "search_baseline": "mean"},
    "unweighted_chains": _UNWEIGHTED | {"callback": trials.NoBackup},
    "restarts": _RESTARTS,
    "restarts_early": _RESTARTS | {"length_penalty": 0.2},
    "restarts_late": _RESTARTS | {"length_penalty": 1.0},
    "restarts_random": _RESTARTS | {"branch_selection": "random"},
    "restarts_by_length": _RESTARTS | {"max_searches": 20, "callback": partial(trials.SearchesByLength, 50)},
    "restarts_long": _RESTARTS | {"length_penalty": 0.2, "callback": partial(trials.LongEpisodes, 100)},
    "restarts_few": _RESTARTS | {"length_penalty": 0.2, "max_searches": 2},
    "restarts_best": _RESTARTS | {"callback": trials.BestStates},
    "restarts_peaks": _RESTARTS | {"branch_selection": "peak"},
    "restarts_last_good": _RESTARTS | {"callback": trials.LastGoodStates},
    "unweighted_capped": _UNWEIGHTED | {"callback": partial(trials.ShareCap, 0.3)},
    "unweighted_horizon": _UNWEIGHTED | {"max_searches": 1, "branch_horizon": 64},
    "tempered": _EAGER | {"callback": partial(trials.TemperedWeights, 0.5)},
    "annealed": _EAGER | {"callback": trials.AnnealedWeights},
    "adaptive": _EAGER | {"callback": trials.AdaptiveWeights},
    "uncertain_sites": _EAGER | {"max_searches": 1, "callback": trials.UncertainSites},
}


def grid_variant(length_penalty: float, max_searches: int) -> str:
    return f"xi{length_penalty:.1f}_s{max_searches}"


GRID = {
    grid_variant(penalty, searches): PAPER_SEARCH | {"length_penalty": penalty, "max_searches": searches}
    for penalty in GRID_PENALTIES
    for searches in GRID_SEARCHES
}
