"""TTPO in the RL Baselines3 Zoo: ``python -m sb3_ttpo.zoo train|enjoy``, or ``register()`` in your own launcher."""

from functools import partial, wraps
from importlib.resources import files
from pathlib import Path
from typing import Any

from sb3_ttpo.presets import DEFAULT_SEARCH
from sb3_ttpo.ttpo import TTPO
from sb3_ttpo.zips import saved_attributes
from ttpo_core.extras import require

ALGO, RECURRENT_ALGO = "ttpo", "ttpo_lstm"
DEFAULT_CONFIG = "sb3_ttpo.zoo.defaults"


def _needs_the_zoos_entry(manager: Any) -> bool:
    """A MiniGrid model from PPO, or from before we had entries for MiniGrid, expects the zoo's own wrapper."""
    is_resumed_minigrid = manager.continue_training and manager.env_name.gym_id.startswith("MiniGrid")
    return bool(is_resumed_minigrid) and "search" not in saved_attributes(manager.trained_agent)


def register() -> None:
    """Make ``--algo ttpo`` and ``ttpo_lstm`` known to the zoo, with default settings and Optuna search spaces.

    The zoo has no plug-in hook, so this adds to its tables. Other algorithms are unaffected.
    """
    require("zoo", "rl_zoo3")
    from rl_zoo3 import ALGOS
    from rl_zoo3.exp_manager import ExperimentManager
    from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER

    from sb3_ttpo.recurrent import RecurrentTTPO

    if ALGOS.get(ALGO) is TTPO:
        return

    def sample(theirs: str, trial: Any, n_actions: int, n_envs: int, additional_args: dict) -> dict[str, Any]:
        search = {
            "max_searches": trial.suggest_int("max_searches", 1, 8),
            "length_penalty": trial.suggest_float("length_penalty", 0, 1),
        }
        return HYPERPARAMS_SAMPLER[theirs](trial, n_actions, n_envs, additional_args) | search

    for ours, cls, theirs in ((ALGO, TTPO, "ppo"), (RECURRENT_ALGO, RecurrentTTPO, "ppo_lstm")):
        ALGOS[ours], HYPERPARAMS_CONVERTER[ours] = cls, HYPERPARAMS_CONVERTER[theirs]
        HYPERPARAMS_SAMPLER[ours] = partial(sample, theirs)

    read_hyperparameters = ExperimentManager.read_hyperparameters
    # Without -conf the zoo looks for this file, which it doesn't have.
    zoo_default = Path(str(files("rl_zoo3"))) / "hyperparams" / f"{ALGO}.yml"

    @wraps(read_hyperparameters)
    def read_with_our_default(manager: ExperimentManager) -> Any:
        if Path(manager.config) == zoo_default:
            manager.config = str(zoo_default.with_name("ppo.yml")) if _needs_the_zoos_entry(manager) else DEFAULT_CONFIG
        if Path(manager.config) == zoo_default.with_stem(RECURRENT_ALGO):
            manager.config = str(zoo_default.with_stem("ppo_lstm"))
        hyperparameters, saved = read_hyperparameters(manager)
        flags = manager.custom_hyperparams or {}
        if (
            manager.algo in (ALGO, RECURRENT_ALGO) and "search" in flags
        ):  # The file's settings belong to the search that it replaces.
            for name in DEFAULT_SEARCH.keys() - flags.keys():
                hyperparameters.pop(name, None)
                saved.pop(name, None)
        return hyperparameters, saved

    ExperimentManager.read_hyperparameters = read_with_our_default  # type: ignore[method-assign,assignment]
