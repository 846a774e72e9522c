"""The side of `subproc` that runs in a worker, and the messages that reach it."""

import traceback
from operator import attrgetter
from typing import Any, NamedTuple

import gymnasium as gym

from sb3_ttpo.snapshots.dispatch import TypeCatalogue
from sb3_ttpo.snapshots.env import leave_shared_objects_alone
from sb3_ttpo.snapshots.errors import SnapshotError
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.vec.hosts import Host

ENTRY = "_ttpo_snapshot_request"
Request = tuple[Any, ...]  # the name of a method of `Server`, then its arguments


class Loaded(NamedTuple):
    """An action with requests to carry out first."""

    requests: list[Request]
    action: Any


class Answer(NamedTuple):
    """The reply to requests that travelled alone."""

    number: int
    result: Any
    error: Exception | None


class Server:
    """Holds a worker's snapshots, and carries out the main process's requests.

    :param in_process: the servers of all envs in this process, which this one joins
    """

    def __init__(self, env: gym.Env, in_process: "list[Server] | None" = None) -> None:
        self._in_process = [] if in_process is None else in_process
        self._in_process.append(self)
        self.env = env
        self.host: Any = None
        self.snapshots: dict[int, Any] = {}
        self._hook = Hook(env, "step", self._on_step)

    def _on_step(self, step: Any, action: Any) -> Any:
        if type(action) is not Loaded:
            return step(action)
        self.carry_out(action.requests)
        return self._hook.method(action.action)

    def carry_out(self, requests: list[Request]) -> Any:
        self._hook.remove()  # and put back on top, above any hook that the requests add
        try:
            return [getattr(self, name)(*args) for name, *args in requests][-1]
        finally:
            self._hook = Hook(self.env, "step", self._on_step)

    def open(self, declarations: dict[str, bytes]) -> None:
        self.close()
        self.host = Host(self.env, TypeCatalogue(declarations))
        self._find_shared_objects()

    def _find_shared_objects(self) -> None:
        leave_shared_objects_alone([server.host for server in self._in_process if server.host is not None])

    def start_guard(self, is_first: bool) -> None:
        self.host.start_guard(is_first)

    def save(self, number: int, name: str, *args: Any) -> None:
        if number in self.snapshots:  # sent again after an interrupt
            return
        try:
            self.snapshots[number] = self.call(name, *args)
        except Exception as error:  # nobody waits for an answer now, so the restore reports it
            self.snapshots[number] = error

    def free(self, numbers: list[int]) -> None:
        for number in numbers:
            self.snapshots.pop(number, None)

    def restore(self, number: int, name: str, *args: Any) -> int:
        if isinstance(self.snapshots[number], Exception):
            raise self.snapshots[number]
        self.call(name, self.snapshots[number], *args)
        return self.host.replayed_steps

    def call(self, name: str, *args: Any) -> Any:
        if name in ("check", "guard.look_around") and self is self._in_process[0]:  # The first reset may add some.
            self._find_shared_objects()
        member = attrgetter(name)(self.host)
        return member(*args) if callable(member) else member

    def count(self) -> int:
        return len(self.snapshots)

    def close(self) -> None:
        if self.host is not None:
            self.host.close()
        self.host = None
        self.snapshots.clear()


def _serve(env: gym.Env, number: int, requests: list[Request]) -> Answer:
    """Errors are returned, since raising would kill the worker."""
    server = Hook.find_watcher(env, "step", Server) or Server(env)
    try:
        return Answer(number, server.carry_out(requests), None)
    except SnapshotError as error:
        return Answer(number, None, error)
    except Exception:  # its class may not exist in the other process
        return Answer(number, None, RuntimeError(f"An env failed in its worker:\n{traceback.format_exc()}"))


def _install_entry() -> None:
    setattr(gym.Env, ENTRY, _serve)


class Installer:
    """A built worker can only be asked to call its env's methods. Unpickling this there gives envs one more."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _install_entry, ()
