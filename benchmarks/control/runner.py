"""Work through a list of runs on several cores."""

import os
import sys
import threading
import time
import traceback
from typing import Any

import joblib

from benchmarks.control.store import Store
from benchmarks.control.suites import Run
from benchmarks.control.training import execute
from benchmarks.machine import commit


def _end_with(runner: int) -> None:
    """A runner that is killed outright must not leave its runs training."""
    while os.getppid() == runner:
        time.sleep(1)
    os._exit(1)


def _work(run: Run) -> tuple[Run, Any]:
    """The result is None if the run fails."""
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    try:
        return run, execute(run)
    except Exception:
        print(f"{' '.join(run.key)} failed:\n{traceback.format_exc()}", file=sys.stderr)
        return run, None


def run_all(runs: list[Run], store: Store, jobs: int) -> int:
    """Run what isn't finished, in single-threaded processes. Returns how many runs failed."""
    finished, code_commit, failures = store.finished(), commit(), 0
    waiting = [run for run in runs if run.key not in finished]
    print(f"{len(runs) - len(waiting)} of {len(runs)} runs are finished already.", flush=True)
    # With a single job, joblib would train in this process, on all its threads.
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(max(2, jobs), return_as="generator_unordered", batch_size=1, pre_dispatch=jobs)
        for run, result in parallel(map(joblib.delayed(_work), waiting)):
            if result is None:
                failures += 1
                continue
            figures, curve = result
            store.add(run, figures, curve, code_commit)
            print(f"{' '.join(run.key)}: return {figures['eval_return']:.1f} in {figures['seconds']:.0f} s", flush=True)
    return failures
