"""Worker processes that are killed from outside when they run out of time.

They are plain subprocesses. ``multiprocessing`` would either fork a process that holds CUDA and threads, or run
again a script that has no ``__main__`` guard.
"""

import atexit
import contextlib
import json
import os
import subprocess
import sys
import threading
import weakref
from pathlib import Path
from typing import Any

from ttpo_core.extras import require

START_TIMEOUT = 120.0


class OutOfResources(Exception):
    """A request took more time or memory than it was allowed."""


class _Worker:
    def __init__(self, timeout: float, memory_mb: int) -> None:
        require("llm", "math_verify")
        self.process = subprocess.Popen(
            [sys.executable, str(Path(__file__).with_name("worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
            # Each BLAS thread would reserve memory under the cap.
            env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        try:
            self.ask({"path": list(map(str, sys.path)), "timeout": timeout, "memory_mb": memory_mb}, START_TIMEOUT)
        except OutOfResources:
            self.process.kill()
            errors = self.process.communicate()[1].decode(errors="replace").strip().splitlines()
            raise RuntimeError(
                f"The maths verifier's worker did not start ({errors[-1] if errors else 'it gave no reason'}). "
                f"Check that `import math_verify` works, or raise memory_mb={memory_mb}."
            ) from None

    def ask(self, request: Any, timeout: float) -> bool:
        assert self.process.stdin and self.process.stdout
        killer = threading.Timer(timeout, self.process.kill)
        killer.daemon = True
        killer.start()
        try:
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            reply = self.process.stdout.readline().strip()
        except (OSError, ValueError):  # the worker died, or the pool was closed meanwhile
            reply = b""
        finally:
            killer.cancel()
        if reply not in (b"true", b"false"):
            raise OutOfResources
        return reply == b"true"

    def close_pipes(self) -> None:
        for pipe in (self.process.stdin, self.process.stdout, self.process.stderr):
            if pipe is not None:
                with contextlib.suppress(OSError):
                    pipe.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.close_pipes()


class WorkerPool:
    """Up to ``size`` workers, started when first needed. Safe to use from any thread, and after a fork."""

    def __init__(self, size: int, timeout: float, memory_mb: int) -> None:
        self.size, self.timeout, self.memory_mb = size, timeout, memory_mb
        self._start_empty()
        _pools.add(self)

    def _start_empty(self) -> None:
        self._slots = threading.Semaphore(self.size)
        self._lock = threading.Lock()
        self._workers: set[_Worker] = set()
        self._idle: list[_Worker] = []

    def ask(self, *request: str) -> bool:
        """Have a worker answer one request.

        :raises OutOfResources: if the worker had to be killed; another takes its place
        """
        with self._slots:
            worker = self._take()
            try:
                verdict = worker.ask(request, self.timeout)
            except BaseException:  # also Ctrl-C: the late reply would be taken for the next request's
                self._discard(worker)
                raise
            self._idle.append(worker)
            return verdict

    def _take(self) -> _Worker:
        with self._lock:
            worker = self._idle.pop() if self._idle else None
        if worker is not None and worker.process.poll() is not None:  # killed while idle: no answer's fault
            self._discard(worker)
            return self._take()
        if worker is None:
            worker = _Worker(self.timeout, self.memory_mb)
            self._workers.add(worker)
        return worker

    def _discard(self, worker: _Worker) -> None:
        self._workers.discard(worker)
        worker.stop()

    def close(self) -> None:
        """Stop every worker. A later request starts new ones."""
        for worker in list(self._workers):
            self._discard(worker)

    def _disown(self) -> None:
        """In a forked child, leave the workers to the parent."""
        for worker in self._workers:
            worker.close_pipes()
        self._start_empty()


_pools: weakref.WeakSet[WorkerPool] = weakref.WeakSet()


@atexit.register
def _close_pools() -> None:
    for pool in list(_pools):
        pool.close()


def _disown_pools() -> None:
    for pool in list(_pools):
        pool._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_pools)
