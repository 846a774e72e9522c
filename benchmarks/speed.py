"""TTPO's speed and memory against SB3's PPO: ``python -m benchmarks.speed``. Run it on an idle machine."""

import argparse
import json
import sys
from importlib.util import find_spec
from typing import Any

from benchmarks.machine import DOCS, RESULTS, commit, processor, time_apart
from benchmarks.markdown import publish, table

ATARI = "BreakoutNoFrameskip-v4"
TASKS = ("CartPole-v1", "HalfCheetah-v5", "Hopper-v5", "Walker2d-v5", "Humanoid-v5", ATARI)
USUAL = {"n_envs": 1, "n_steps": 2048, "updates": 6}
USUAL_ATARI = {"n_envs": 8, "n_steps": 128, "updates": 3}
SCALING_TASK = "Hopper-v5"
SCALES = {
    "usual": {},
    "10x n_steps": {"n_steps": 20_480, "updates": 2},
    "10x n_envs": {"n_envs": 10, "updates": 2},
    "10x run length": {"updates": 60},
}


def run_worker(task: str, contenders: list[str], one_core: bool = True, **sizes: int) -> dict[str, Any]:
    sizes = (USUAL_ATARI if task == ATARI else USUAL) | sizes
    request = json.dumps({"task": task, "contenders": contenders, **sizes})
    return time_apart("benchmarks.speed_worker", request, one_thread=one_core, pinned=one_core)


def measure_task(task: str, **sizes: int) -> dict[str, Any]:
    contenders = ["ppo", "ttpo"]
    if task != ATARI:
        contenders += ["ttpo_no_search", "ttpo_torch", "floor", *(["sbx"] if find_spec("sbx") else [])]
    return {
        "one core": run_worker(task, contenders, one_core=True, **sizes),
        "default threads": run_worker(task, contenders, one_core=False, **sizes),
        "peak_mb": {name: run_worker(task, [name], updates=2)["peak_mb"] for name in ("ppo", "ttpo")},
    }


def report(results: dict[str, Any]) -> str:
    """The results as Markdown tables."""

    def ratio(times: dict[str, float], numerator: str, denominator: str) -> str:
        return f"{times[numerator] / times[denominator]:.2f}x" if {numerator, denominator} <= times.keys() else "-"

    others = {"ttpo_no_search": "search off", "ttpo_torch": "torch path"}
    if any("sbx" in measured["one core"]["us_per_step"] for measured in results["tasks"].values()):
        others["sbx"] = "SBX"
    speed_rows, memory_rows = [], []
    for task, measured in results["tasks"].items():
        for threads in ("one core", "default threads"):
            times = measured[threads]["us_per_step"]
            speed_rows.append(
                [task, threads, f"{times['ppo']:.0f}", f"{times['ttpo']:.0f}", f"**{ratio(times, 'ppo', 'ttpo')}**"]
                + [ratio(times, "ppo", name) for name in others]
                + [ratio(times, "ttpo", "floor"), f"{measured[threads]['branch_share']:.1%}"]
            )
        peaks = measured["peak_mb"]
        memory_rows.append([task, str(peaks["ppo"]), str(peaks["ttpo"]), ratio(peaks, "ttpo", "ppo")])
    speed_header = ["task", "threads", "PPO us/step", "TTPO us/step", "speed-up", *others.values()]
    tables = [
        table([*speed_header, "time / floor", "branch steps"], speed_rows),
        table(["task", "PPO peak MB", "TTPO peak MB", "ratio"], memory_rows),
    ]
    if scaling := results["scaling"]:
        rows = [[name, f"{run['us_per_step']['ttpo']:.0f}", str(run["peak_mb"])] for name, run in scaling.items()]
        tables.append(table([SCALING_TASK, "TTPO us/step", "peak MB"], rows))
    return "\n\n".join([*tables, f"Measured on {results['processor']}, at commit {results['commit']}."]) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--updates", type=int, help="updates per contender (default: 6, and 3 on Atari)")
    parser.add_argument("--publish", action="store_true", help="update results/speed.json and docs/speed.md")
    arguments = parser.parse_args()
    sizes = {"updates": arguments.updates} if arguments.updates else {}
    results: dict[str, Any] = {"processor": processor(), "commit": commit(), "tasks": {}, "scaling": {}}
    for task in arguments.tasks:
        print(f"Measuring {task}...", file=sys.stderr)
        results["tasks"][task] = measure_task(task, **sizes)
    if SCALING_TASK in arguments.tasks:
        results["scaling"] = {name: run_worker(SCALING_TASK, ["ttpo"], True, **scale) for name, scale in SCALES.items()}
    if arguments.publish:
        (RESULTS / "speed.json").write_text(json.dumps(results, indent=1) + "\n")
        publish(DOCS / "speed.md", "speed", report(results))
    print(report(results))


if __name__ == "__main__":
    main()
