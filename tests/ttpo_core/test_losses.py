import subprocess
import sys

import numpy as np
import pytest
import torch as th

from ttpo_core import clipped_policy_loss, clipped_value_loss, weighted_mean, whiten
from ttpo_core.extras import require


@pytest.mark.parametrize("convert", [np.asarray, th.as_tensor])
def test_whitening_uses_numpys_weighted_moments(convert):
    rng = np.random.default_rng(0)
    advantages, weights = rng.normal(3, 2, size=(2, 50)), rng.random((2, 50))
    whitened = np.asarray(whiten(convert(advantages), convert(weights)))
    for row, row_weights, result in zip(advantages, weights, whitened, strict=True):
        std = np.sqrt(np.cov(row, aweights=row_weights))
        np.testing.assert_allclose(result, (row - np.average(row, weights=row_weights)) / (std + 1e-8))


def test_whitening_with_equal_weights_is_sb3s():
    advantages = th.randn(64, generator=th.Generator().manual_seed(0))
    expected = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    th.testing.assert_close(whiten(advantages, th.full((64,), 0.5)), expected)


@pytest.mark.parametrize(("advantages", "weights"), [([2.0], [0.3]), ([2.0, 5.0], [0.7, 0]), ([2.0, 5.0], [0.0, 0])])
def test_whitening_leaves_a_single_sample_alone(advantages, weights):
    assert whiten(np.array(advantages), np.array(weights)).tolist() == advantages


def test_policy_loss_by_hand():
    ratios, advantages = th.tensor([1.5, 1.5, 0.5, 0.5]), th.tensor([1.0, -1, 1, -1])
    arguments = ratios.log(), th.zeros(4), advantages, th.tensor([1, 0.5, 0.25, 1])
    assert clipped_policy_loss(*arguments, 0.2) == pytest.approx(-(1.2 - 0.75 + 0.125 - 0.8) / 4)
    assert clipped_policy_loss(*arguments, 0.2, 0.3, normalizer=2) == pytest.approx(-(1.3 - 0.75 + 0.125 - 0.8) / 2)


def test_value_loss_by_hand():
    arguments = th.tensor([1.0, 1.0]), th.zeros(2), th.tensor([2.0, -1.0]), th.tensor([1, 0.5])
    assert clipped_value_loss(*arguments) == pytest.approx((1 + 2) / 2)
    assert clipped_value_loss(*arguments, 0.5, pessimistic=False) == pytest.approx((2.25 + 1.125) / 2)
    assert clipped_value_loss(*arguments, 0.5, pessimistic=True) == pytest.approx((2.25 + 2) / 2)


def test_weights_are_not_broadcast_silently():
    with pytest.raises(ValueError, match=r"\(3, 1\)"):
        weighted_mean(th.ones(3, 1), th.ones(3))


def test_a_missing_extra_gives_the_install_command():
    require("plots", "json")
    with pytest.raises(ImportError, match=r'pip install "\.\[plots\]"'):
        require("plots", "no_such_package")


def test_the_core_knows_neither_domain():
    code = (
        "import sys, ttpo_core; print({'torch', 'gymnasium', 'stable_baselines3', 'transformers'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
