"""Work through a list of runs on several cores."""

import multiprocessing
import os
import threading
import traceback
from multiprocessing.connection import wait
from typing import Any

from benchmarks.control.store import Store
from benchmarks.control.suites import Run
from benchmarks.control.training import execute
from benchmarks.machine import commit, single_threaded


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    """A runner that is killed outright must not leave its runs training."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(run: Run, store: Store, code_commit: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        figures, curve = execute(run)
    except Exception:
        raise SystemExit(f"{' '.join(run.key)} failed:\n{traceback.format_exc()}") from None
    store.add(run, figures, curve, code_commit)
    print(f"{' '.join(run.key)}: return {figures['eval_return']:.1f} in {figures['seconds']:.0f} s", flush=True)


def run_all(runs: list[Run], store: Store, jobs: int) -> int:
    """Run what isn't finished, each in a fresh single-threaded process. Returns how many runs failed."""
    finished = store.finished()
    waiting = [run for run in runs if run.key not in finished]
    print(f"{len(runs) - len(waiting)} of {len(runs)} runs are finished already.", flush=True)
    os.environ.update(single_threaded())
    context, code_commit = multiprocessing.get_context("forkserver"), commit()
    context.set_forkserver_preload([__name__, "torch._dynamo"])  # Importing takes longer than a short run.
    running: dict[Any, Any] = {}
    failures = 0
    while waiting or running:
        while waiting and len(running) < jobs:
            process = context.Process(target=_work, args=(waiting.pop(0), store, code_commit), daemon=True)
            process.start()
            running[process.sentinel] = process
        for sentinel in wait(list(running)):
            process = running.pop(sentinel)
            process.join()
            failures += process.exitcode != 0
    return failures
