"""``python -m sb3_ttpo.zoo train|enjoy [the zoo's flags]``"""

import argparse
import sys
from importlib import import_module
from typing import Any

from sb3_ttpo.snapshots import SnapshotSubprocVecEnv
from sb3_ttpo.zoo import ALGO, register

COMMANDS = ("train", "enjoy")
USAGE = """usage: python -m sb3_ttpo.zoo {train,enjoy} [the zoo's flags]
See a command's flags with: train --help
train also takes --workers N, which gives each env a process of its own, whatever N is."""


def _take_workers(flags: list[str]) -> list[str]:
    """Act on ``--workers N``, which the zoo does not know, and return the other flags."""
    parser = argparse.ArgumentParser(prog="python -m sb3_ttpo.zoo train", add_help=False, allow_abbrev=False)
    parser.add_argument("--workers", type=int)
    ours, others = parser.parse_known_args(flags)
    if ours.workers is not None:
        if ours.workers < 1:
            sys.exit(f"--workers {ours.workers} is not allowed. Use 1 or more, or leave it out.")
        manager: Any = import_module("rl_zoo3.exp_manager").ExperimentManager
        manager.default_vec_env_cls = SnapshotSubprocVecEnv
    return others


def main() -> None:
    command, *flags = sys.argv[1:] or [""]
    if command in ("-h", "--help"):
        print(USAGE)
        return
    if command not in COMMANDS:
        sys.exit(f"Expected train or enjoy first, not {command!r}.\n{USAGE}")
    try:
        register()
    except ModuleNotFoundError as error:
        sys.exit(str(error))
    if command == "train":
        flags = _take_workers(flags)
    # A later flag wins, so the user's own --algo or -f still counts. The zoo's default folder for enjoy holds its
    # pretrained agents, none of them ours.
    defaults = ["--algo", ALGO, *(["--folder", "logs"] if command == "enjoy" else [])]
    sys.argv[1:] = [*defaults, *flags]
    getattr(import_module(f"rl_zoo3.{command}"), command)()


if __name__ == "__main__":
    main()
