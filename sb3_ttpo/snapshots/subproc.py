"""Snapshots in the workers of a ``SubprocVecEnv``.

A snapshot stays in its worker, and this process holds only its number. Requests that need no answer (save, free,
mute) travel with the next step, so they cost no round trip. This module is the only place that relies on the
messages between SB3's ``SubprocVecEnv`` and its workers.
"""

import contextlib
import itertools
import signal
import traceback
from collections import deque
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import wait
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo.snapshots import registry
from sb3_ttpo.snapshots.errors import SnapshotError
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.hosts import Host

_ENTRY = "_ttpo_snapshot_request"
_CLOSE_SECONDS = 5.0  # for a step that is under way
_EXIT_SECONDS = 120.0  # for `env.close()`, which may be writing a video

_Request = tuple[Any, ...]  # the name of a method of `_Server`, then its arguments


class _Loaded(NamedTuple):
    """An action with requests to carry out first."""

    requests: list[_Request]
    action: Any


class _Server:
    """The worker's side."""

    def __init__(self, env: gym.Env) -> None:
        self.env = env
        self.host: Any = None
        self.snapshots: dict[int, Any] = {}
        Hook(env, "step", self._on_step)

    def _on_step(self, step: Any, action: Any) -> Any:
        if type(action) is not _Loaded:
            return step(action)
        self.carry_out(action.requests)
        return self.env.step(action.action)  # from the top, since the requests may have changed the hooks

    def carry_out(self, requests: list[_Request]) -> Any:
        result = None
        for name, *args in requests:
            result = getattr(self, name)(*args)
        return result

    def open(self, declarations: bytes) -> None:
        registry.install(cloudpickle.loads(declarations))
        self.close()
        self.host = Host(self.env)

    def save(self, number: int) -> None:
        try:
            self.snapshots[number] = self.host.save()
        except Exception as error:  # nobody waits for an answer now, so the restore reports it
            self.snapshots[number] = error

    def free(self, numbers: list[int]) -> None:
        for number in numbers:
            self.snapshots.pop(number, None)

    def restore(self, number: int, rewind_rng: bool) -> int:
        if isinstance(self.snapshots[number], Exception):
            raise self.snapshots[number]
        self.host.restore(self.snapshots[number], rewind_rng)
        return self.host.replayed_steps

    def call(self, name: str, *args: Any) -> Any:
        member = getattr(self.host, name)
        return member(*args) if callable(member) else member

    def count(self) -> int:
        return len(self.snapshots)

    def close(self) -> None:
        if self.host is not None:
            self.host.close()
        self.host = None
        self.snapshots.clear()


_server: _Server | None = None  # a worker has one env


def _serve(env: gym.Env, requests: list[_Request]) -> tuple[Any, Exception | None]:
    """Errors are returned, since raising would kill the worker."""
    global _server
    if _server is None or _server.env is not env:
        _server = _Server(env)
    try:
        return _server.carry_out(requests), None
    except SnapshotError as error:
        return None, error
    except Exception:  # its class may not exist in the other process
        return None, RuntimeError(f"An env failed in its worker while it was being snapshot:\n{traceback.format_exc()}")


def _install_entry() -> None:
    setattr(gym.Env, _ENTRY, _serve)


class _Installer:
    """A built worker can only be asked to call its env's methods. Unpickling this there gives envs one more."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _install_entry, ()


class _Pipe:
    """Stands in for the connection to one worker. It adds the waiting requests, and notices a dead worker."""

    def __init__(self, connection: Any, process: Any, index: int) -> None:
        self.connection = connection
        self.process = process
        self.index = index
        self.requests: list[_Request] = []
        self.freed: deque[int] = deque()  # filled by finalizers, which can run at any time
        self._awaited: deque[bool] = deque()  # for each reply to come, whether the VecEnv is the one to read it
        self._early: deque[Any] = deque()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.connection, name)

    def send(self, message: tuple[str, Any]) -> None:
        command, data = message
        self.discard_replies()  # a VecEnv reads before it sends again, unless it was interrupted
        if command == "step" and (self.requests or self.freed):
            message = command, _Loaded(self._take_requests(), data)
        elif self.requests and command != "close":
            self._send(("env_method", (_ENTRY, (self._take_requests(),), {})), for_venv=False)
        self._send(message, for_venv=True)

    def recv(self) -> Any:
        if self._early:
            return self._early.popleft()
        while self._awaited and not self._awaited[0]:
            self._receive()
        return self._receive()

    def ask(self, *request: Any, timeout: float | None = None) -> Any:
        """Send a request after the waiting ones, and return its result."""
        while self._awaited:  # an interrupted step's reply stays there for the VecEnv, whose `close` reads it
            for_venv, reply = self._awaited[0], self._receive(timeout)
            if for_venv:
                self._early.append(reply)
        self._send(("env_method", (_ENTRY, ([*self._take_requests(), request],), {})), for_venv=False)
        result, error = self._receive(timeout)
        if error is not None:
            raise error
        return result

    @property
    def is_idle(self) -> bool:
        """Whether the bare connection could take over."""
        return not self._awaited and not self._early

    def discard_replies(self, timeout: float | None = None) -> None:
        """Read and drop whatever an interrupted call left behind."""
        self._early.clear()
        while self._awaited:
            self._receive(timeout)

    def _take_requests(self) -> list[_Request]:
        requests, self.requests = self.requests, []
        if self.freed:
            requests.append(("free", [self.freed.popleft() for _ in range(len(self.freed))]))
        return requests

    def _send(self, message: Any, for_venv: bool) -> None:
        try:
            self.connection.send(message)
        except ConnectionError as error:
            raise self._death() from error
        self._awaited.append(for_venv)

    def _receive(self, timeout: float | None = None) -> Any:
        # Forked workers inherit each other's pipes, so a dead worker's pipe may never reach its end.
        ready = wait([self.connection, self.process.sentinel], timeout)
        if not ready:
            raise TimeoutError(f"The worker of env {self.index} did not answer within {timeout} s.")
        if self.connection not in ready and not self.connection.poll():
            raise self._death()
        try:
            reply = self.connection.recv()
        except (EOFError, ConnectionError) as error:
            raise self._death() from error
        if self._awaited:
            self._awaited.popleft()
        return reply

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


_numbers = itertools.count()


class RemoteHost:
    """A `Host` in a worker."""

    def __init__(self, venv: SubprocVecEnv, index: int) -> None:
        self.venv = venv
        self.pipe = _attach_pipe(venv, index)
        self.replayed_steps = 0

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self.pipe.ask, "call", name)

    @property
    def needs_reset(self) -> bool:
        return self.pipe.ask("call", "needs_reset")

    def save(self) -> _RemoteSnapshot:
        number = next(_numbers)
        self.pipe.requests.append(("save", number))
        return _RemoteSnapshot(number, self.pipe.freed)

    def restore(self, snapshot: _RemoteSnapshot, rewind_rng: bool) -> None:
        self.replayed_steps = self.pipe.ask("restore", snapshot.number, rewind_rng)

    def set_in_branch(self, in_branch: bool) -> None:
        self.pipe.requests.append(("call", "set_in_branch", in_branch))

    def close(self) -> None:
        self.pipe.requests.append(("close",))  # if the worker is busy, this goes with the next message
        self.pipe.ask("count", timeout=_CLOSE_SECONDS)
        # After a failure the stand-in stays, since it keeps the VecEnv from waiting for ever or reading a stale reply.
        if self.pipe.is_idle and not isinstance(self.venv, SnapshotSubprocVecEnv):
            _set_remote(self.venv, self.pipe.index, self.pipe.connection)


def _set_remote(venv: Any, index: int, remote: Any) -> None:
    venv.remotes = (*venv.remotes[:index], remote, *venv.remotes[index + 1 :])


def _attach_pipe(venv: Any, index: int) -> _Pipe:
    if not isinstance(venv.remotes[index], _Pipe):
        _set_remote(venv, index, _Pipe(venv.remotes[index], venv.processes[index], index))
    return venv.remotes[index]


def remote_hosts(venv: SubprocVecEnv) -> list[RemoteHost]:
    """Start a `Host` in each worker, with this process's registry."""
    hosts = [RemoteHost(venv, index) for index in range(venv.num_envs)]
    declarations = cloudpickle.dumps(registry.registered())
    try:
        for host in hosts:
            host.pipe.send(("env_method", ("__eq__", (_Installer(),), {})))
            host.pipe.recv()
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
        for pipe in pipes:
            with contextlib.suppress(OSError, EOFError):
                pipe.discard_replies(_CLOSE_SECONDS)
                pipe.connection.send(("close", None))
        for pipe in pipes:
            pipe.process.join(_EXIT_SECONDS if pipe.is_idle else 0)
            if pipe.process.is_alive():
                pipe.process.terminate()
                pipe.process.join()
            pipe.connection.close()
