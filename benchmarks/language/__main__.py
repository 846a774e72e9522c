"""Run one of the paper's language-model experiments, or rebuild the tables and plots from the results."""

import argparse
import dataclasses
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from benchmarks.arguments import positive
from benchmarks.language.store import Store
from benchmarks.language.study import TASK, Study
from benchmarks.machine import RESULTS


class Experiment(NamedTuple):
    summary: str
    function: str
    options: str
    """The fields of ``Study`` that the figures depend on, besides those that all do."""


_SEARCH = "branch_no_later_than gae_lambdas"
_TREES = f"checkpoint test_data problems trees {_SEARCH}"
_TRAINING = f"model train_data steps rollouts critic_learning_rate {_SEARCH}"
EXPERIMENTS = {
    "gradients": Experiment("the error of NaivePG and TTPG", "gradients.measure", "checkpoint train_data problems"),
    "budget": Experiment("the gain from more branches, with a learned critic", "budget.measure_guidance", _TREES),
    "scaling": Experiment(
        "test-time search against independent sampling",
        "scaling.measure",
        f"checkpoint test_data problems max_rollouts {_SEARCH}",
    ),
    "position": Experiment("the rules for where to branch", "budget.measure_position", _TREES),
    "bias": Experiment(
        "coverage against bias, and max backup's extra credit",
        "bias.measure",
        f"checkpoint train_data problems fixed_position {_SEARCH}",
    ),
    "training": Experiment(
        "TTPO, PPO, DAPO and REINFORCE++ at equal rollouts",
        "training.compare",
        f"{_TRAINING} validation_data test_data learning_rates overlong_buffer eval_samples eval_problems",
    ),
    "time": Experiment("where a training step's time goes", "training.measure_time", f"{_TRAINING} learning_rates"),
}


def options_of(name: str) -> list[str]:
    return [*EXPERIMENTS[name].options.split(), "reward", "max_completion_length"]


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.language", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    prepare = commands.add_parser("prepare", help="make the small task, its warm-started model and its critic")
    prepare.add_argument("--folder", type=Path, default=Path(TASK))
    prepare.add_argument("--accuracy", type=float, default=0.35, help="where the warm start stops")
    prepare.add_argument("--critic-steps", type=positive, default=200, help="updates of the critic")

    fields = {field.name: field for field in dataclasses.fields(Study)}
    for name, experiment in EXPERIMENTS.items():
        command = commands.add_parser(name, help=experiment.summary, description=experiment.summary)
        command.add_argument("--seeds", type=int, nargs="+", default=range(5), help="(default: 0 to 4)")
        launcher = ["launcher"] if "model" in options_of(name) else []
        for option in [*options_of(name), "batch_size", "use_vllm", *launcher]:
            default = fields[option].default
            kinds: dict[type, dict] = {bool: {"action": "store_true"}, tuple: {"type": float, "nargs": "+"}}
            command.add_argument(
                f"--{option.replace('_', '-')}",
                default=default,
                help=f"{fields[option].metadata['help']} (default: %(default)s)",
                **kinds.get(type(default), {"type": type(default)}),
            )
    report = commands.add_parser("report", help="rebuild the tables and plots")
    report.add_argument("--page", type=Path, help="the Markdown file to update (default: tables.md in --results)")
    for name in [*EXPERIMENTS, "report"]:
        commands.choices[name].add_argument(
            "--results", type=Path, default=RESULTS / "language", help="the folder of result files"
        )
    return parser


def prepare(folder: Path, accuracy: float, critic_steps: int) -> None:
    from benchmarks.language import addition, fitting

    addition.write_task(folder, accuracy)
    paths = {"model": "base", "checkpoint": "checkpoint", "train_data": "train.jsonl"}
    fitting.train_critic(Study(**{name: str(folder / path) for name, path in paths.items()}), critic_steps)  # type: ignore[arg-type]


def run(name: str, results: Path, seeds: list[int], **options: object) -> None:
    if min(seeds) < 0:
        raise ValueError(f"--seeds {min(seeds)} is not allowed. Use integers from 0.")
    study = Study(**{key: tuple(value) if isinstance(value, list) else value for key, value in options.items()})  # type: ignore[arg-type]
    settings = {option: getattr(study, option) for option in options_of(name)}
    if name == "training":
        del settings["learning_rates"]  # Each run names its own, so the grid may grow.
    for path in settings.values():
        if str(path).startswith(TASK) and not Path(path).exists():
            raise ValueError(f"{path} does not exist. Make it with: python -m benchmarks.language prepare")
    store = Store(results, name, settings)
    module, _, function_name = EXPERIMENTS[name].function.partition(".")
    function = getattr(import_module(f"benchmarks.language.{module}"), function_name)
    if name == "training":
        function(study, store, seeds)
    else:
        for seed in seeds:
            store.obtain({"seed": seed}, partial(function, study, seed))
    print(f"All seeds are in {store.path}.")


def main(arguments: list[str] | None = None) -> None:
    options = vars(make_parser().parse_args(arguments))
    command = options.pop("command")
    try:
        if command == "prepare":
            prepare(**options)
        elif command == "report":
            from benchmarks.language.report import write_report

            print(write_report(options["results"], options["page"] or options["results"] / "tables.md"))
        else:
            run(command, **options)
    except (ValueError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
