"""The connection to an env in a worker. It relies on the messages between SB3's ``SubprocVecEnv`` and its workers."""

import itertools
import os
import pickle
import select
from multiprocessing.connection import wait
from typing import Any

from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo.sim.workers.server import ENTRY, Answer, Installer, Loaded, Request

CLOSE_SECONDS = 5.0  # for a step that is under way
_QUIET_SECONDS = 0.25  # for the rest of a message that has begun to arrive


class Pipe:
    """Stands in for the connection to one worker. It adds the waiting requests, and notices a dead worker."""

    def __init__(self, venv: SubprocVecEnv, index: int) -> None:
        self.venv, self.index = venv, index
        self.connection, self.process = venv.remotes[index], venv.processes[index]
        self.users: set[object] = set()
        """It stays in the VecEnv while it has any."""
        self.requests: list[Request] = []
        self._numbers = itertools.count()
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
            self.ask()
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

    def ask(self, *request: Request, timeout: float | None = None) -> Any:
        """Send a request after the waiting ones, and return its result. Replies that nobody read are dropped."""
        number = next(self._numbers)
        self._send(("env_method", (ENTRY, (number, [*self.requests, *request]), {})))
        self.requests = []
        self.venv.waiting = False  # or its `close` would wait for a reply that is dropped here
        while type(answer := self._receive(timeout)) is not Answer or answer.number != number:
            pass
        self._owes_reply = False
        if answer.error is not None:
            raise answer.error
        return answer.result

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


def _set_remote(venv: Any, index: int, remote: Any) -> None:
    venv.remotes = (*venv.remotes[:index], remote, *venv.remotes[index + 1 :])


def attach_pipe(venv: Any, index: int) -> Pipe:
    if not isinstance(venv.remotes[index], Pipe):
        pipe = Pipe(venv, index)
        pipe.send(("env_method", ("__eq__", (Installer(),), {})))
        pipe.recv()
        _set_remote(venv, index, pipe)
    return venv.remotes[index]


def detach_pipe(pipe: Pipe, user: object) -> None:
    """After a failure the pipe stays, since it keeps the VecEnv from waiting for ever or reading a stale reply."""
    pipe.ask(timeout=CLOSE_SECONDS)
    pipe.users.discard(user)
    if not pipe.users:
        _set_remote(pipe.venv, pipe.index, pipe.connection)
