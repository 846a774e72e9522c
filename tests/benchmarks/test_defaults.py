"""What users get is what was measured."""

import numpy as np
import pytest

from benchmarks.control.variants import DEFAULT, VARIANTS
from sb3_ttpo import TTPO, MaskableTTPO
from tests.sb3_ttpo.helpers import SMALL, assert_same_weights, collect

# "pessimistic_vf_clip" belongs to the optimiser, and both arms of every comparison get it.
SEARCH_ARGUMENTS = VARIANTS["paper"].keys() - {"pessimistic_vf_clip"}


@pytest.mark.parametrize("algorithm", [TTPO, MaskableTTPO])
def test_the_peak_search_is_the_one_that_confirm_ran(algorithm):
    model = algorithm("MlpPolicy", "CartPole-v1", search="peak")
    assert {name: getattr(model, name) for name in SEARCH_ARGUMENTS} == {
        name: DEFAULT[name] for name in SEARCH_ARGUMENTS
    }


@pytest.mark.parametrize(
    ("given", "variant"), [({}, "paper"), ({"search": "peak"}, "restarts_peaks")], ids=["default", "peak"]
)
def test_a_model_trains_as_its_variant_did(given, variant):
    options = SMALL | {"n_steps": 512}
    models = []
    for search in (given, VARIANTS[variant]):
        models.append(TTPO("MlpPolicy", "Hopper-v5", **options, **search))
        assert np.any([buffer.in_branch for buffer in collect(models[-1], 3)])
    assert_same_weights(*models, atol=0)
