"""The main process's side. It holds only the numbers of snapshots.

Requests that need no answer, such as to save or to free, travel with the next step, so they cost no round trip.
"""

import itertools
import uuid
import weakref
from collections import deque
from functools import partial
from typing import Any

from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_ttpo.sim import registry
from sb3_ttpo.sim.workers.pipes import attach_pipe, detach_pipe
from sb3_ttpo.sim.workers.server import Kept, Request

_VALUES = {"fault", "needs_replay", "needs_following", "traits", "has_masks", "replayed_steps"}
_KEPT = {"save", "save_by_hand", "mark", "record", "recorded"}
_UNANSWERED = {
    "skip_next_reset",
    "set_in_branch",
    "begin_rollout",
    "reseed",
    "resample_hidden",
    "lend",
    "stop_recording",
}


class _Handle:
    """A result that stays in the worker for as long as this lives."""

    __slots__ = ("__weakref__", "number")

    def __init__(self, number: int) -> None:
        self.number = number


class _Part:
    """Stands in for the host, the env or the trial in a worker."""

    def __init__(self, host: "RemoteHost", name: str) -> None:
        self._host, self._name = host, name

    def __getattr__(self, member: str) -> Any:
        call = partial(self._host.request, f"{self._name}.{member}")
        return call() if member in _VALUES else call


class RemoteHost(_Part):
    """A `host.Host` in a worker."""

    def __init__(self, venv: SubprocVecEnv, index: int) -> None:
        super().__init__(self, "host")
        self.envs, self.trials = [_Part(self, "env")], [_Part(self, "trial")]
        self._venv, self._index, self._session = venv, index, uuid.uuid4().int
        self._numbers, self._is_open = itertools.count(), False
        # As in `budget.Memory`, no Python code runs when a handle is dropped.
        self._alive: dict[weakref.ref[_Handle], int] = {}
        self._dropped: deque[weakref.ref[_Handle]] = deque()

    def attach(self, *args: Any) -> bool:
        self._pipe = attach_pipe(self._venv, self._index)
        self._pipe.users.add(self._session)
        if not self._is_open:
            self._is_open = self._pipe.ask(Request(self._session, "open", (registry.export(),)))
        return self.request("host.attach", *args) is not False

    def detach(self) -> None:
        if self._session in self._pipe.users:
            self._pipe.requests.append(Request(self._session, "host.detach"))  # If the worker is busy, it goes later.
            detach_pipe(self._pipe, self._session)

    def request(self, member: str, *args: Any) -> Any:
        name, session, requests = member.partition(".")[2], self._session, self._pipe.requests
        if self._dropped:
            numbers = [self._alive.pop(self._dropped.pop()) for _ in range(len(self._dropped))]
            requests.append(Request(session, "free", (numbers,)))
        args = tuple(Kept(each.number) if type(each) is _Handle else each for each in args)
        if name in _KEPT:
            handle = _Handle(next(self._numbers))
            self._alive[weakref.ref(handle, self._dropped.append)] = handle.number
            requests.append(Request(session, member, args, handle.number))
            return handle
        if name in _UNANSWERED:
            return requests.append(Request(session, member, args))
        return self._pipe.ask(Request(session, member, args))
