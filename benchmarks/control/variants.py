"""The search settings that are compared. All are spelled out, so that new defaults change no run."""

from typing import Any

GRID_PENALTIES = tuple(tenths / 10 for tenths in range(11))
GRID_SEARCHES = tuple(range(1, 9))

PAPER = {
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
    "ppo": PAPER | {"max_searches": 0},
    "paper": PAPER,
    "random_mean": PAPER | {"backup": "mean", "branch_selection": "random"},
    "guided_mean": PAPER | {"backup": "mean"},
    "guided_max": PAPER,
    "guided_max_unweighted": PAPER | {"branch_weighting": False},
    "restarts_peaks": PAPER
    | {"max_searches": 7, "search_baseline": "zero", "branch_selection": "peak"}
    | {"backup": "none", "branch_weighting": False},
}

# The winner of "dev", frozen for "confirm", and the settings of search="peak".
# "equal_time" also trains SB3's PPO for as long as the run took.
DEFAULT = VARIANTS["restarts_peaks"] | {"equal_time": True}


def grid_variant(length_penalty: float, max_searches: int) -> str:
    return f"xi{length_penalty:.1f}_s{max_searches}"


GRID = {
    grid_variant(penalty, searches): PAPER | {"length_penalty": penalty, "max_searches": searches}
    for penalty in GRID_PENALTIES
    for searches in GRID_SEARCHES
}

NO_SEARCH = {"max_searches": 0}
# "bonus" holds the arguments of ``CountBonus``.
BONUSES = {
    f"{'episodic' if episodic else 'global'}_{size}": NO_SEARCH | {"bonus": {"size": size, "episodic": episodic}}
    for size in (0.0003, 0.001, 0.005, 0.03)
    for episodic in (True, False)
}
# The bonus is the best of the suite "bonus_tuning". "default" is whatever the library does at the row's commit.
SPARSE: dict[str, dict[str, Any]] = {"default": {}, "ppo": NO_SEARCH, "bonus": BONUSES["episodic_0.001"]}
NOISY = {name: SPARSE[name] for name in ("default", "ppo")}
ROBOTS = NOISY | {
    "ppo_gsde": NO_SEARCH | {"use_sde": True, "sde_sample_freq": 4, "policy_kwargs": {"log_std_init": -2}}
}
HORIZONS = {f"pairs_{horizon}": {"pairs": {"horizon": horizon}} for horizon in (16, 64)}
# "explore" holds the arguments of ``Explore``.
PARTS = {
    "all_parts": {"explore": {}},
    "no_practice": {"explore": {"practise": False}},
    "no_imitation": {"explore": {"imitation": 0}},
    "one_cell": {"explore": {"cell": len}},  # Every observation has one length, so no state is rarer than another.
}
# Shaping acts only where a reward comes at step after step.
ROBOT_PARTS = {name: PARTS[name] for name in PARTS if name != "one_cell"} | {"no_shaping": {"explore": {"shaping": 0}}}
