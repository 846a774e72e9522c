"""What ba3f051 released still imports, takes the same arguments and trains the same way."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release.reference_runs import RUNS, mlp, record, short_pendulums
from tests.sb3_ttpo.helpers import LedgerEnv, noise_env

RELEASED_RUNS = json.loads((Path(__file__).parent / "runs_ba3f051.json").read_text())


def assert_trains_as_released(model, name):
    ours, released = record(model), RELEASED_RUNS[name]
    assert any(released["sites"])
    for part in ("sites", "branch_rows", "episode_lengths"):
        assert ours[part] == released[part], part
    for part, values in released["floats"].items():
        np.testing.assert_allclose(ours["floats"][part], values, atol=5e-5, rtol=1e-4, err_msg=part)
    for row, released_row in zip(ours["logs"], released["logs"], strict=True):
        released_row.pop("search/branch_win_rate", None)  # The release counted the critic's estimates as wins.
        assert {key: row[key] for key in released_row} == pytest.approx(released_row)


@pytest.mark.parametrize("name", RELEASED_RUNS)
def test_a_reference_run_repeats(name):
    assert_trains_as_released(RUNS[name](), name)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("default", lambda: mlp(noise_env(), search="peak")),
        ("paper", lambda: mlp(LedgerEnv(), search="paper")),
        ("peak, horizon", lambda: mlp(noise_env(2), search="peak", branch_horizon=3)),
        ("peak, time limit only", lambda: mlp(short_pendulums(1), search="peak")),
    ],
)
def test_a_search_by_name_is_the_released_one(name, make):
    assert_trains_as_released(make(), name)
