"""What a result was measured on."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
DOCS = ROOT / "docs"


def manual_for(page: Path) -> Path:
    """The folder for a report's further pages. Only a report on our own results changes the docs."""
    return DOCS if page.parent == RESULTS else page.parent


def commit() -> str:
    """The code's commit, marked if the packages differ from it."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout.strip()

    changed = git("status", "--porcelain", "--", "ttpo_core", "sb3_ttpo", "llm_ttpo")
    return (git("rev-parse", "--short", "HEAD") or "unknown") + ("+changes" if changed else "")


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), None)
    return f"{name or platform.processor()}, {os.cpu_count()} cores"


def single_threaded() -> dict[str, str]:
    """Environment variables for a child process that is to use one thread."""
    return dict(os.environ) | dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def time_apart(module: str, *arguments: str) -> Any:
    """Run a benchmark's module on one core, in a process of its own, and return the JSON that it prints last."""
    # Some machines hold OpenBLAS to an older CPU's code.
    variables = {k: v for k, v in single_threaded().items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}
    can_pin = hasattr(os, "sched_setaffinity")
    output = subprocess.check_output(
        [sys.executable, "-m", module, *arguments],
        cwd=ROOT,
        env=variables | {"RL_TOOLS_DISABLE_MKL": "1"},
        preexec_fn=(lambda: os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})) if can_pin else None,
        text=True,
    )
    return json.loads(output.splitlines()[-1])
