"""Run a suite of control experiments, or rebuild the tables and plots from the results."""

import argparse
import re
import sys
from pathlib import Path

import joblib

from benchmarks.arguments import positive
from benchmarks.control.budgets import planned_budgets
from benchmarks.control.runner import run_all
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES, runs_of
from benchmarks.machine import RESULTS


def shard(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not i/n with i from 0 to n - 1, such as 0/8")
    return slice(int(match[1]), None, int(match[2]))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run what is not finished yet")
    run.add_argument("suite", choices=SUITES)
    run.add_argument("--envs", nargs="+", help="only these of the suite's envs")
    run.add_argument("--variants", nargs="+", help="only these of the suite's variants")
    run.add_argument("--seeds", type=positive, help="how many seeds, from the suite's first")
    run.add_argument("--steps", type=positive, help="another budget; such runs are reported apart")
    run.add_argument("--jobs", type=positive, default=joblib.cpu_count(), help="runs at a time (default: all cores)")
    run.add_argument("--shard", type=shard, default=slice(None), metavar="i/n", help="every n-th run, from the i-th")
    report = commands.add_parser("report", help="rebuild the tables and plots")
    report.add_argument("--page", type=Path, help="the Markdown file to update (default: control.md in --results)")
    report.add_argument("--atari-scores", type=Path, help="a CSV file with the columns game, random and human")
    for command in (run, report):
        command.add_argument("--results", type=Path, default=RESULTS, help="the folder of result files")
    return parser


def main() -> None:
    arguments = make_parser().parse_args()
    store = Store(arguments.results)
    try:
        if arguments.command == "report":
            from benchmarks.control.report import write_report

            print(write_report(store, arguments.page or arguments.results / "control.md", arguments.atari_scores))
            return
        steps = arguments.steps or planned_budgets(arguments.suite, store)
        runs = runs_of(arguments.suite, arguments.envs, arguments.variants, arguments.seeds, steps)
        if failures := run_all(runs[arguments.shard], store, arguments.jobs):
            sys.exit(f"{failures} runs failed. The same command tries them again.")
    except (ValueError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
