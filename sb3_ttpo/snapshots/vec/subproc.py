"""Snapshots in the workers of a ``SubprocVecEnv``.

A snapshot stays in its worker, and this process holds only its number. Requests that need no answer (save, free,
mute) travel with the next step, so they cost no round trip. This module and `worker` rely on the messages
between SB3's ``SubprocVecEnv`` and its workers.
"""

import contextlib
import itertools
import os
import pickle
import select
import signal
from collections import deque
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import wait
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo.snapshots import registry
from sb3_ttpo.snapshots.vec.worker import ENTRY, Answer, Installer, Loaded, Request

_CLOSE_SECONDS = 5.0  # for a step that is under way
_QUIET_SECONDS = 0.25  # for the rest of a message that has begun to arrive
_EXIT_SECONDS = 120.0  # for `env.close()`, which may be writing a video


class _Pipe:
    """Stands in for the connection to one worker. It adds the waiting requests, and notices a dead worker."""

    def __init__(self, venv: SubprocVecEnv, index: int) -> None:
        self.venv = venv
        self.index = index
        self.connection = venv.remotes[index]
        self.process = venv.processes[index]
        self.numbers = itertools.count()  # for requests and snapshots
        self.requests: list[Request] = []
        self.freed: deque[int] = deque()  # filled by finalizers, which can run at any time
        self._owes_reply = False  # whether the VecEnv has sent a message and not yet read the reply
        self._torn = False
        self._poll = select.poll() if hasattr(select, "poll") else None  # ten times faster than `wait`
        if self._poll is not None:
            self._poll.register(self.connection, select.POLLIN)
            self._poll.register(self.process.sentinel, select.POLLIN)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.connection, name)

    def send(self, message: tuple[str, Any]) -> None:
        command, data = message
        if self._owes_reply:  # a VecEnv reads before it sends again, unless it was interrupted
            self.ask("count")
        self._request_frees()
        if self.requests and command == "step":
            message = command, Loaded(self.requests, data)
        elif self.requests:
            self._send(("env_method", (ENTRY, (-1, self.requests), {})))
        self._owes_reply = True
        self._send(message)
        self.requests = []

    def recv(self) -> Any:
        if not self._owes_reply:
            raise RuntimeError(f"Env {self.index} was restored between `step_async` and `step_wait`. Do it after.")
        while type(reply := self._receive()) is Answer:
            pass
        self._owes_reply = False
        return reply

    def ask(self, *request: Any, timeout: float | None = None) -> Any:
        """Send a request after the waiting ones, and return its result. Replies that nobody read are dropped."""
        number = next(self.numbers)
        self._request_frees()
        self._send(("env_method", (ENTRY, (number, [*self.requests, request]), {})))
        self.requests = []
        self.venv.waiting = False  # or its `close` would wait for a reply that is dropped here
        while type(answer := self._receive(timeout)) is not Answer or answer.number != number:
            pass
        self._owes_reply = False
        if answer.error is not None:
            raise answer.error
        return answer.result

    def _request_frees(self) -> None:
        if self.freed:
            self.requests.append(("free", [self.freed.popleft() for _ in range(len(self.freed))]))

    def _drop_torn_message(self) -> None:
        """Ctrl-C can come between the length of a message and its body. Windows pipes keep messages whole."""
        while self._poll is not None and self.connection.poll(_QUIET_SECONDS):
            if not os.read(self.connection.fileno(), 1 << 16):
                break
        self._torn = False

    def _send(self, message: Any) -> None:
        try:
            if self._torn:
                self._drop_torn_message()
            self.connection.send(message)
        except ConnectionError as error:
            raise self._death() from error

    def _receive(self, timeout: float | None = None) -> Any:
        # Forked workers inherit each other's pipes, so a dead worker's pipe may never reach its end.
        if self._poll is None:
            ready: list[Any] = wait([self.connection, self.process.sentinel], timeout)
        else:
            ready = [fd for fd, _ in self._poll.poll(None if timeout is None else timeout * 1000)]
        if not ready:
            raise TimeoutError(f"The worker of env {self.index} did not answer within {timeout} s.")
        if ready == [self.process.sentinel] and not self.connection.poll():
            raise self._death()
        try:
            self._torn = True
            message = self.connection.recv_bytes()
            self._torn = False
        except (EOFError, ConnectionError) as error:
            self._torn = False
            raise self._death() from error
        return pickle.loads(message)

    def _death(self) -> EOFError:
        self.process.join(1)
        return EOFError(
            f"The worker of env {self.index} has died (exit code {self.process.exitcode}). If the env raised an error, "
            "its traceback is printed above. The model can still be saved; to go on, give it a new VecEnv."
        )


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

    def __init__(self, pipe: _Pipe, name: str, unanswered: tuple[str, ...]) -> None:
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


def _save(pipe: _Pipe, name: str, *args: Any) -> _RemoteSnapshot:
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


def _attach_pipe(venv: Any, index: int) -> _Pipe:
    if not isinstance(venv.remotes[index], _Pipe):
        pipe = _Pipe(venv, index)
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
    """

    def __init__(self, env_fns: list[Callable[[], gym.Env]], start_method: str | None = None) -> None:
        super().__init__([partial(_build_in_worker, env_fn) for env_fn in env_fns], start_method)
        for index in range(self.num_envs):
            _attach_pipe(self, index)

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
