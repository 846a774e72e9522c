"""What differs on the oldest set of versions, which tests/versions/run.sh installs."""

from dataclasses import replace
from importlib.util import find_spec

import gymnasium as gym
import pytest

# The zoo can't be installed beside Gymnasium 0.29.
collect_ignore = [] if find_spec("rl_zoo3") else ["test_zoo.py", "sim/test_wrappers.py"]

IS_OLDEST = gym.__version__.startswith("0.")
NEEDS = {
    "test_no_trace_in_a_full_stack": "Gymnasium's stats_key",
    "test_statistics_hold_trunk_episodes_only": "Gymnasium's stats_key",
    "test_toy_text[Taxi-kwargs3": "a rainy Taxi",
    "test_each_env_can_be_reached": "SB3's has_attr",
    "test_mujoco_bodies_wake_as_they_were": "MuJoCo's sleep",
    "test_what_the_check_learned_serves_later_snapshots": "mj_copyData",
    "test_another_release_of_sb3": "a VecNormalize that we step ourselves",
    "test_it_chooses_by_what_it_sees_and_says_why[Acrobot": "a newer torch's seeded policy, which is less lucky",
    "test_the_zip_of_format": "NumPy 2, which wrote it",
    "test_a_zip_that_was_saved_under_auto": "NumPy 2, which wrote it",
    "test_a_zip_from_before_search_had_a_name": "NumPy 2, which wrote it",
}

if IS_OLDEST:  # A task's earlier version stands in for its latest.
    for spec in list(gym.registry.values()):
        if ("envs.mujoco" in str(spec.entry_point) and spec.version == 4) or spec.name.startswith("LunarLander"):
            name = f"{spec.name}-v{spec.version + 1}"
            gym.registry[name] = replace(spec, id=name)


def pytest_runtest_setup(item):
    for start, feature in NEEDS.items():
        if IS_OLDEST and item.name.startswith(start):
            pytest.skip(f"It needs {feature}.")
