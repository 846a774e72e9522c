"""Refuse bad arguments before any training."""

import math
import warnings
from typing import Any

from sb3_ttpo.choice import check_settings
from sb3_ttpo.presets import PEAK_SEARCH
from ttpo_core.checks import check_choice, check_count, check_flag, check_fraction, is_number_in
from ttpo_core.forest import check_baseline
from ttpo_core.selection import SELECTIONS
from ttpo_core.tree import BACKUPS


def check_arguments(model: Any) -> None:
    """Check the model's attributes, which ``load`` and users may set without going through ``__init__``."""
    check_count("max_searches", model.max_searches)
    if model.branch_horizon is not None:
        check_count("branch_horizon", model.branch_horizon, minimum=1)
    check_fraction("length_penalty", model.length_penalty)
    check_choice("backup", model.backup, ("auto", *BACKUPS))
    check_baseline("search_baseline", model.search_baseline)
    check_choice("branch_selection", model.branch_selection, SELECTIONS)
    check_flag("branch_weighting", model.branch_weighting)
    check_flag("pessimistic_vf_clip", model.pessimistic_vf_clip)
    if not isinstance(model.fast_mlp, bool) and model.fast_mlp != "auto":
        raise ValueError(f"fast_mlp={model.fast_mlp!r} is not known. Use 'auto', True or False.")
    for name in ("snapshot_allowance", "max_snapshot_megabytes"):
        value = getattr(model, name)
        if value != math.inf and not (is_number_in(value, 0, math.inf) and value > 0):
            raise ValueError(f"{name}={value!r} is not allowed. Use a number above 0, or math.inf for no limit.")
    check_fraction("gamma", model.gamma)
    check_fraction("gae_lambda", model.gae_lambda)
    check_count("n_steps", model.n_steps, minimum=1)
    check_count("n_epochs", model.n_epochs, minimum=1)
    for name in ("ent_coef", "vf_coef"):
        if not is_number_in(getattr(model, name), -math.inf, math.inf):
            raise ValueError(f"{name}={getattr(model, name)!r} is not allowed. Use a finite number.")
    check_settings(vars(model)["search"], model._settings)
    if (
        model.max_searches
        and model.branch_selection == "peak"
        and model.length_penalty != PEAK_SEARCH["length_penalty"]
    ):
        warnings.warn(
            f"length_penalty={model.length_penalty!r} has no effect: branch_selection='peak' does not use it. The "
            "paper's search, which is the default, does."
        )


def is_recurrent(policy: object) -> bool:
    """:param policy: a policy's name or class"""
    names = [cls.__name__ for cls in policy.__mro__] if isinstance(policy, type) else [str(policy)]
    return any(name == "RecurrentActorCriticPolicy" or name.endswith("LstmPolicy") for name in names)


def check_recurrence(policy: object, is_expected: bool) -> None:
    name = getattr(policy, "__name__", policy)
    if is_recurrent(policy) and not is_expected:
        raise ValueError(f"policy={name!r} is recurrent. Use RecurrentTTPO from sb3_ttpo.recurrent, for RecurrentPPO.")
    if is_expected and not is_recurrent(policy):
        raise ValueError(f"policy={name!r} is not recurrent. Use TTPO, or a policy such as 'MlpLstmPolicy'.")
