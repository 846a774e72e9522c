"""The zoo's default config for TTPO: ``hyperparams/ttpo.yml`` over the installed zoo's own ``ppo.yml``."""

from importlib.resources import files
from typing import Any

import yaml


def __getattr__(name: str) -> dict[str, Any]:
    # The zoo edits the entry that it gets, so each reading of ``hyperparams`` is a fresh one.
    if name != "hyperparams":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _read("rl_zoo3", "ppo.yml") | _read("sb3_ttpo", "ttpo.yml")


def _read(package: str, file_name: str) -> dict[str, Any]:
    return yaml.safe_load((files(package) / "hyperparams" / file_name).read_text(encoding="utf-8"))
