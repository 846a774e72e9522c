"""Train with and without search on one env, and print whether search helped."""

import argparse
import json
import sys
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym

from sb3_ttpo.compare import compare_searches
from ttpo_core.extras import require


def _setting(text: str) -> tuple[str, object]:
    name, has_value, value = text.partition("=")
    if not has_value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as n_steps=512")
    try:
        return name, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        return name, value


def _wrapper(words: list[str]) -> Any:
    name, *settings = words
    try:
        return partial(resolve_name(name), **dict(map(_setting, settings)))
    except (ImportError, AttributeError, ValueError, argparse.ArgumentTypeError) as error:
        raise ValueError(
            f"--wrapper {name}: {error}. Give a full name, such as gymnasium.wrappers.ClipAction."
        ) from None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m sb3_ttpo.compare", description=__doc__)
    parser.add_argument("env", help="a Gymnasium id, or module:id to import a module that registers it")
    parser.add_argument("--steps", type=int, required=True, help="of each run, branches included")
    parser.add_argument("--searches", nargs="+", default=["off", "auto"], help="the first is the baseline")
    parser.add_argument("--seeds", type=int, default=10, help="runs for each search (default: 10)")
    parser.add_argument("--episodes", type=int, default=20, help="for each score (default: 20)")
    parser.add_argument("--env-kwargs", nargs="+", type=_setting, default=[], metavar="NAME=VALUE", help="the env's")
    parser.add_argument(
        "--wrapper",
        nargs="+",
        action="append",
        default=[],
        metavar=("CLASS", "NAME=VALUE"),
        help="a wrapper's full name, and its arguments. Repeat it for more, innermost first",
    )
    parser.add_argument("--max-episode-steps", type=int, help="a time limit, for training and scoring")
    parser.add_argument("--n-envs", type=int, default=1)
    parser.add_argument("--normalize", action="store_true", help="wrap the envs in VecNormalize")
    parser.add_argument("--processes", type=int, help="runs at a time (default: one for each core)")
    parser.add_argument("--set", nargs="+", type=_setting, default=[], metavar="NAME=VALUE", help="TTPO's arguments")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the learning curves, such as to curves.png")
    options = vars(parser.parse_args())
    picture, settings = options.pop("plot"), dict(options.pop("set"))
    try:
        if picture is not None:  # Whatever can fail does so before the runs.
            require("plots", "matplotlib")
            from matplotlib.figure import Figure

            figure = Figure(layout="constrained")
            picture.parent.mkdir(parents=True, exist_ok=True)
            if picture.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
                raise ValueError(f"--plot {picture} has no known type of picture. End it in .png, .svg or .pdf.")
        options["wrappers"], options["env_kwargs"] = (
            [*map(_wrapper, options.pop("wrapper"))],
            dict(options["env_kwargs"]),
        )
        comparison = compare_searches(**options, **settings)
    except (ValueError, TypeError, RuntimeError, ImportError, OSError, gym.error.Error) as error:
        sys.exit(str(error))
    print(comparison)
    if picture is not None:
        comparison.plot(figure.subplots()).figure.savefig(picture)


if __name__ == "__main__":
    main()
