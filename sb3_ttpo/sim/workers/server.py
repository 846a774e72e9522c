"""The side that runs in a worker, and the messages that reach it."""

import traceback
from operator import attrgetter
from typing import Any, NamedTuple

import gymnasium as gym

from sb3_ttpo.sim.errors import SnapshotError
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.host import Host
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue

ENTRY = "_ttpo_snapshot_request"


class Request(NamedTuple):
    """A call of a member of a `_Session`, such as ``env.save``."""

    session: int
    member: str
    args: tuple[Any, ...] = ()
    keep_as: int | None = None
    """The result stays in the worker, under this number."""


class Kept(NamedTuple):
    """In a request's arguments, it stands for such a result."""

    number: int


class Loaded(NamedTuple):
    """An action with requests to carry out first."""

    requests: list[Request]
    action: Any


class Answer(NamedTuple):
    """The reply to requests that travelled alone."""

    number: int
    result: Any
    error: Exception | None


class _Session:
    """What one simulator has in this worker."""

    def __init__(self, env: gym.Env, declarations: dict[str, bytes]) -> None:
        self.host = Host([env], TypeCatalogue(declarations))
        self.env, self.trial = self.host.envs[0], self.host.trials[0]
        self.kept: dict[int, Any] = {}

    def free(self, numbers: list[int]) -> None:
        for number in numbers:
            self.kept.pop(number, None)


class _Server:
    def __init__(self) -> None:
        self._sessions: dict[int, _Session] = {}

    def serve(self, env: gym.Env, number: int, requests: list[Request]) -> Answer:
        """Errors are returned, since raising would kill the worker."""
        try:
            return Answer(number, self._carry_out(env, requests), None)
        except SnapshotError as error:
            return Answer(number, None, error)
        except Exception:  # Its class may not exist in the other process.
            return Answer(number, None, RuntimeError(f"An env failed in its worker:\n{traceback.format_exc()}"))

    def _carry_out(self, env: gym.Env, requests: list[Request]) -> Any:
        Hook.remove_all([env], self)  # It is put back on top, above any hook that the requests add.
        try:
            return [None, *(self._call(env, request) for request in requests)][-1]
        finally:
            if any(session.host.is_attached for session in self._sessions.values()):
                Hook(env, "step", lambda step, action: self._on_step(env, step, action), self)

    def _on_step(self, env: gym.Env, step: Any, action: Any) -> Any:
        if type(action) is not Loaded:
            return step(action)
        self._carry_out(env, action.requests)
        return env.step(action.action)

    def _call(self, env: gym.Env, request: Request) -> Any:
        if request.member == "open":  # Nobody tells us of a model that is gone, so those that have let go make room.
            self._sessions = {key: each for key, each in self._sessions.items() if each.host.is_attached}
            self._sessions[request.session] = _Session(env, *request.args)
            return True
        if (session := self._sessions.get(request.session)) is None:
            return False
        if request.keep_as in session.kept:  # It was sent again after an interrupt.
            return None
        args = [session.kept[each.number] if type(each) is Kept else each for each in request.args]
        errors = [each for each in args if isinstance(each, Exception)]
        try:
            if errors:
                raise errors[0]
            member = attrgetter(request.member)(session)
            result = member(*args) if callable(member) else member
        except Exception as error:
            if request.keep_as is None:
                raise
            result = error  # Nobody waits for an answer now, so its restore reports it.
        if request.keep_as is None:
            return result
        session.kept[request.keep_as] = result
        return None


def _install_entry() -> None:
    if not hasattr(gym.Env, ENTRY):
        server = _Server()
        setattr(gym.Env, ENTRY, lambda env, *args: server.serve(env, *args))


class Installer:
    """A built worker can only be asked to call its env's methods. Unpickling this there gives envs one more."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _install_entry, ()
