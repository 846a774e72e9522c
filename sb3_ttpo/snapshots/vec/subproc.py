"""Snapshots in the workers of a ``SubprocVecEnv``.

A snapshot stays in its worker, and this process holds only its number. Requests that need no answer (save, free,
mute) travel with the next step, so they cost no round trip.
"""

import contextlib
import signal
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv

from sb3_ttpo.snapshots import registry
from sb3_ttpo.snapshots.vec.pipes import Pipe
from sb3_ttpo.snapshots.vec.pool import Pool
from sb3_ttpo.snapshots.vec.worker import Installer
from ttpo_core.checks import check_count

_CLOSE_SECONDS = 5.0  # for a step that is under way
_EXIT_SECONDS = 120.0  # for `env.close()`, which may be writing a video


class _RemoteSnapshot:
    """The number of a snapshot in a worker."""

    __slots__ = ("freed", "number")

    def __init__(self, number: int, freed: deque[int]) -> None:
        self.number = number
        self.freed = freed

    def __del__(self) -> None:
        self.freed.append(self.number)


class _RemotePart:
    """A part of a `Host` in a worker.

    :param unanswered: the methods whose calls travel with the next message
    """

    def __init__(self, pipe: Pipe, name: str, unanswered: tuple[str, ...]) -> None:
        self._pipe, self._name, self._unanswered = pipe, name, unanswered

    def __getattr__(self, method: str) -> Callable[..., Any]:
        pipe, name = self._pipe, f"{self._name}.{method}"
        if method in self._unanswered:
            return lambda *args: pipe.requests.append(("call", name, *args))
        if method == "save":
            return partial(_save, pipe, name)
        if method in ("start", "resume", "put_back"):
            return lambda snapshot, *args: pipe.ask("restore", snapshot.number, name, *args)
        return partial(pipe.ask, "call", name)


def _save(pipe: Pipe, name: str, *args: Any) -> _RemoteSnapshot:
    number = next(pipe.numbers)
    pipe.requests.append(("save", number, name, *args))
    return _RemoteSnapshot(number, pipe.freed)


class RemoteHost:
    """A `Host` in a worker."""

    def __init__(self, venv: SubprocVecEnv, index: int) -> None:
        self.venv = venv
        self.pipe = _attach_pipe(venv, index)
        self.replayed_steps = 0
        self.edits = _RemotePart(self.pipe, "edits", ("look", "compare", "begin_detour"))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self.pipe.ask, "call", name)

    @property
    def needs_reset(self) -> bool:
        return self.pipe.ask("call", "needs_reset")

    def start_guard(self, is_first: bool) -> _RemotePart:
        self.pipe.ask("start_guard", is_first)
        return _RemotePart(self.pipe, "guard", ("begin_detour", "skip_next_reset", "stand_by"))

    def save(self) -> _RemoteSnapshot:
        return _save(self.pipe, "save")

    def restore(self, snapshot: _RemoteSnapshot, rewind_rng: bool) -> None:
        self.replayed_steps = self.pipe.ask("restore", snapshot.number, "restore", rewind_rng)

    def set_in_branch(self, in_branch: bool) -> None:
        self.pipe.requests.append(("call", "set_in_branch", in_branch))

    def close(self) -> None:
        self.pipe.requests.append(("close",))  # if the worker is busy, this goes with the next message
        self.pipe.ask("count", timeout=_CLOSE_SECONDS)
        # After a failure the stand-in stays, since it keeps the VecEnv from waiting for ever or reading a stale reply.
        if not isinstance(self.venv, SnapshotSubprocVecEnv):
            _set_remote(self.venv, self.pipe.index, self.pipe.connection)


def _set_remote(venv: Any, index: int, remote: Any) -> None:
    venv.remotes = (*venv.remotes[:index], remote, *venv.remotes[index + 1 :])


def _attach_pipe(venv: Any, index: int) -> Pipe:
    if not isinstance(venv.remotes[index], Pipe):
        pipe = Pipe(venv, index)
        pipe.send(("env_method", ("__eq__", (Installer(),), {})))
        pipe.recv()
        _set_remote(venv, index, pipe)
    return venv.remotes[index]


def remote_hosts(venv: SubprocVecEnv) -> list[RemoteHost]:
    """Start a `Host` in each worker, with this process's registry."""
    hosts = [RemoteHost(venv, index) for index in range(venv.num_envs)]
    declarations = registry.export()
    try:
        for host in hosts:
            host.pipe.ask("open", declarations)
    except BaseException:
        for host in hosts:
            with contextlib.suppress(Exception):
                host.close()
        raise
    return hosts


def _build_in_worker(env_fn: Callable[[], gym.Env]) -> gym.Env:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends Ctrl-C to every process; the parent decides
    return env_fn()


class SnapshotSubprocVecEnv(SubprocVecEnv):
    """A ``SubprocVecEnv`` whose workers outlive Ctrl-C, and which reports a dead worker and can still be closed.

    Snapshots work the same way in the stock class, at the same speed.

    :param env_fns: a function that builds the env, for each worker
    :param start_method: as for ``SubprocVecEnv``
    :param n_workers: share the envs among so many processes, and pass steps through shared memory. One for each core is
        usually fastest. None gives each env a process of its own, as ``SubprocVecEnv`` does.
    """

    def __init__(
        self, env_fns: list[Callable[[], gym.Env]], start_method: str | None = None, n_workers: int | None = None
    ) -> None:
        env_fns, self._pool = [partial(_build_in_worker, env_fn) for env_fn in env_fns], None
        if n_workers is None:
            super().__init__(env_fns, start_method)
            for index in range(self.num_envs):
                _attach_pipe(self, index)
            return
        check_count("n_workers", n_workers, minimum=1)
        self.waiting = self.closed = False
        self._pool = Pool(env_fns, n_workers, start_method)
        self.remotes, self.processes = tuple(self._pool.connections), self._pool.processes
        try:
            pipes = [_attach_pipe(self, index) for index in range(len(env_fns))]
            spaces = self._pool.connect(self, pipes)
            VecEnv.__init__(self, len(env_fns), *spaces)
        except BaseException:
            for process in self.processes:
                process.kill()
            raise

    def step_async(self, actions: Any) -> None:
        if self._pool is None:
            super().step_async(actions)
        else:
            self._pool.start_step(actions)

    def step_wait(self) -> Any:
        if self._pool is None:
            return super().step_wait()
        self.reset_infos = list(self.reset_infos)
        return self._pool.finish_step(self.reset_infos)

    def close(self) -> None:
        """Close the envs that are alive, and end any worker that is stuck."""
        if self.closed:
            return
        self.closed = True
        pipes: Any = self.remotes
        answering = []
        for pipe in pipes:
            with contextlib.suppress(OSError, EOFError):
                pipe.ask("count", timeout=_CLOSE_SECONDS)
                pipe.connection.send(("close", None))
                answering.append(pipe)
        for pipe in pipes:
            pipe.process.join(_EXIT_SECONDS if pipe in answering else 0)
            if pipe.process.is_alive():
                pipe.process.kill()  # SDL, for one, swallows SIGTERM
                pipe.process.join()
            pipe.connection.close()
