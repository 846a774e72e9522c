"""What ba3f051 released still imports, takes the same arguments and trains the same way."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release.public_names import parameters_of, resolve
from tests.release.reference_runs import RUNS, mlp, record, short_pendulums
from tests.sb3_ttpo.helpers import LedgerEnv, noise_env

RELEASED_RUNS = json.loads((Path(__file__).parent / "runs_ba3f051.json").read_text())
RELEASED_NAMES = json.loads((Path(__file__).parent / "names_ba3f051.json").read_text())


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


@pytest.mark.parametrize("package", ["ttpo_core", "sb3_ttpo", "llm_ttpo"])
def test_released_names_keep_their_parameters_and_any_new_one_is_optional(package):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    for name, released in RELEASED_NAMES.items():
        if not name.startswith(package):
            continue
        current = parameters_of(resolve(name))
        # A signature of only *args and **kwargs, as the released TTPOConfig showed, names no parameter to keep.
        if released is not None and not (released and all(kind.startswith("VAR") for _, kind, _ in released)):
            required = {name for name, _, default in released if default is None}  # These may gain a default.
            current = [[name, kind, None if name in required else default] for name, kind, default in current]
            assert [parameter for parameter in released if parameter not in current] == [], name
            assert positional(current)[: len(positional(released))] == positional(released), name
            added = [parameter for parameter in current if parameter not in released]
            assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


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


def test_an_engine_imported_from_its_released_place_works_as_it_did():
    from sb3_ttpo.engine import TorchEngine
    from sb3_ttpo.fast import NumpyEngine

    model, observations = mlp(noise_env(2)), np.ones((2, 3), dtype=np.float32)
    for row, engine in enumerate([TorchEngine(model.policy), NumpyEngine(model.policy)]):
        actions, values = engine.act(observations)
        engine.store(model.rollout_buffer, observations, np.ones(2), np.ones(2))
        np.testing.assert_allclose(engine.values(observations).numpy(), engine.step_locals()["values"])
        np.testing.assert_array_equal(model.rollout_buffer.actions[row, :, 0], actions)
        np.testing.assert_array_equal(model.rollout_buffer.values[row], values)
