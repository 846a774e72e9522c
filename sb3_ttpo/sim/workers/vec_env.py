"""`SnapshotSubprocVecEnv`."""

import contextlib
import signal
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo.sim.workers import pipes
from ttpo_core.checks import check_count

_EXIT_SECONDS = 120.0  # for `env.close()`, which may be writing a video


def _build_in_worker(env_fn: Callable[[], gym.Env]) -> gym.Env:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends Ctrl-C to every process. The parent decides.
    return env_fn()


class SnapshotSubprocVecEnv(SubprocVecEnv):
    """A ``SubprocVecEnv`` whose workers outlive Ctrl-C, and which reports a dead worker and can still be closed.

    Snapshots work the same way in the stock class, at the same speed.

    :param env_fns: a function that builds the env, for each worker
    :param start_method: as for ``SubprocVecEnv``
    :param n_workers: has no effect: each env gets a process of its own
    """

    def __init__(
        self, env_fns: list[Callable[[], gym.Env]], start_method: str | None = None, n_workers: int | None = None
    ) -> None:
        if n_workers is not None:
            check_count("n_workers", n_workers, minimum=1)
        super().__init__([partial(_build_in_worker, env_fn) for env_fn in env_fns], start_method)
        for index in range(self.num_envs):
            pipes.attach_pipe(self, index).users.add(None)

    def close(self) -> None:
        """Close the envs that are alive, and end any worker that is stuck."""
        if self.closed:
            return
        self.closed = True
        remotes: Any = self.remotes
        answering = []
        for pipe in remotes:
            with contextlib.suppress(OSError, EOFError):
                pipe.ask(timeout=pipes.CLOSE_SECONDS)
                pipe.connection.send(("close", None))
                answering.append(pipe)
        for pipe in remotes:
            pipe.process.join(_EXIT_SECONDS if pipe in answering else 0)
            if pipe.process.is_alive():
                pipe.process.kill()  # SDL, for one, swallows SIGTERM.
                pipe.process.join()
            pipe.connection.close()
