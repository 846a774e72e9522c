"""``search=`` and the search arguments: in a call, assigned later, and through a saved model."""

import io

import numpy as np
import pytest
from stable_baselines3 import PPO

from sb3_ttpo import PAPER_SEARCH, TTPO, MaskableTTPO
from sb3_ttpo.presets import DEFAULT_SEARCH, PEAK_SEARCH
from tests.sb3_ttpo.helpers import SMALL, LedgerEnv
from tests.sb3_ttpo.test_saving import FIXTURES
from tests.sb3_ttpo.test_strategies import FromTimeThree


class Counting(FromTimeThree):
    state = None

    def state_dict(self):
        return self.state or {"segments": {1: np.arange(len(self.segments))}}

    def load_state_dict(self, state):
        self.state = state


def choice_of(model):
    return model.search, {
        name: value for name in DEFAULT_SEARCH if (value := getattr(model, name)) != DEFAULT_SEARCH[name]
    }


def saved(model):
    model.save(file := io.BytesIO())
    return file


PEAK = {name: value for name, value in PEAK_SEARCH.items() if value != DEFAULT_SEARCH[name]}
CHOICES = [
    ({}, ("auto", {})),
    ({"fast_mlp": False}, ("auto", {})),
    ({"max_searches": 7}, ("auto", {"max_searches": 7})),
    ({"branch_horizon": None}, ("auto", {})),
    (dict(PAPER_SEARCH), ("paper", {})),
    ({"search": "paper", "backup": "max"}, ("paper", {"backup": "max"})),
    ({"search": "peak"}, ("peak", PEAK)),
    ({"search": "peak", "max_searches": 1}, ("peak", {k: v for k, v in PEAK.items() if k != "max_searches"})),
    ({"search": "off"}, ("off", {"max_searches": 0})),
]


@pytest.mark.parametrize(("arguments", "expected"), CHOICES, ids=str)
def test_a_choice_means_the_same_in_a_call_in_load_and_after_saving(arguments, expected):
    model = TTPO("MlpPolicy", LedgerEnv(), **arguments)
    assert choice_of(model) == choice_of(TTPO.load(saved(model))) == expected
    assert choice_of(MaskableTTPO("MlpPolicy", LedgerEnv(), **arguments)) == expected
    for origin in (PPO, TTPO):
        assert choice_of(TTPO.load(saved(origin("MlpPolicy", LedgerEnv())), **arguments)) == expected


def test_a_new_search_drops_the_settings_of_the_old_one():
    model = TTPO("MlpPolicy", LedgerEnv(), search="paper", branch_horizon=4, **SMALL)
    assert choice_of(TTPO.load(saved(model), search="peak", max_searches=2)) == ("peak", PEAK | {"max_searches": 2})
    model.search = "off"
    assert choice_of(model) == ("off", {"max_searches": 0})
    model.search = "paper"
    assert model.learn(64).rollout_buffer.weights.min() < 1


def test_a_zip_from_before_search_had_a_name_keeps_its_search():
    assert TTPO.load(FIXTURES / "format_1.zip").search == "peak"


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ({"search": "auto"}, ("auto", {})),
        ({"search": "auto", "max_searches": 0}, ("auto", {"max_searches": 0})),
        ({"search": "auto", "branch_horizon": 4}, ("peak", PEAK | {"branch_horizon": 4})),
        ({"search": "pairs"}, ("pairs", {})),
        ({"search": "off", "max_searches": 0}, ("off", {"max_searches": 0})),
        ({"search": "peak", "backup": "mean"}, ("peak", PEAK | {"backup": "mean"})),
        ({"search": "paper", **PAPER_SEARCH, "max_searches": 7}, ("paper", {"max_searches": 7})),
    ],
)
def test_the_settings_that_format_2_stored_mean_what_they_meant(stored, expected):
    model = TTPO("MlpPolicy", LedgerEnv(), **SMALL)
    vars(model).update({**PEAK_SEARCH, **stored})
    del model.zip_format
    loaded = TTPO.load(saved(model), LedgerEnv()).learn(64)
    assert choice_of(loaded) == choice_of(TTPO.load(saved(loaded))) == expected


@pytest.mark.parametrize("search", ["paper", FromTimeThree])
def test_max_searches_0_turns_every_search_off(search):
    def make(**arguments):
        return TTPO("MlpPolicy", LedgerEnv(), search=search() if callable(search) else search, **SMALL, **arguments)

    assigned = make().learn(64)
    assert assigned.rollout_buffer.in_branch.any()
    loaded = TTPO.load(saved(assigned), LedgerEnv(), max_searches=0)
    assigned.max_searches = 0
    for model in (make(max_searches=0), loaded, assigned):
        assert model.strategy is None
        assert not model.learn(64).rollout_buffer.in_branch.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"search": "Paper"}, "search='Paper' is not known. Use one of 'auto'"),
        ({"search": None}, "search=None is not known"),
        ({"search": FromTimeThree}, "an instance of a subclass"),
        ({"search": "off", "max_searches": 3}, "max_searches=3 has no effect with search='off'"),
        ({"search": FromTimeThree(), "backup": "max"}, "backup='max' has no effect"),
    ],
)
def test_a_choice_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        TTPO("MlpPolicy", LedgerEnv(), **arguments)


def test_a_zip_holds_a_strategys_name_and_plain_data_but_not_its_code():
    model = TTPO("MlpPolicy", LedgerEnv(), search=Counting(), **SMALL).learn(64)
    assert PPO.load(saved(model)).search == "tests.sb3_ttpo.test_choice.Counting"
    without = TTPO.load(saved(model), LedgerEnv())
    assert without.predict(np.zeros(3))[0] in (0, 1)
    with pytest.raises(ValueError, match=r"Counting.*load\(search="):
        without.learn(64)
    loaded = TTPO.load(saved(without), LedgerEnv(), search=Counting())
    np.testing.assert_equal(loaded.strategy.state, model.strategy.state_dict())
    assert loaded.learn(64).rollout_buffer.in_branch.any()
    assert not hasattr(PPO.load(saved(TTPO.load(saved(model), search="peak"))), "search_state")


def test_a_state_that_is_not_plain_is_refused_before_the_file_is_touched(tmp_path):
    model = TTPO("MlpPolicy", LedgerEnv(), search=Counting(), **SMALL).learn(64)
    model.strategy.state = {"saved": [model.strategy.saved[0]]}
    with pytest.raises(TypeError, match=r"Counting.state_dict\(\) holds a Checkpoint"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_strategy_with_a_length_of_0_is_still_a_strategy():
    strategy = type("Archive", (FromTimeThree,), {"__len__": lambda self: 0})()
    model = TTPO("MlpPolicy", LedgerEnv(), search=strategy, **SMALL).learn(64)
    assert model.search is model.strategy is strategy
    assert model.rollout_buffer.in_branch.any()
