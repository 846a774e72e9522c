"""Notices when a call writes a file, starts a thread or a process, or opens a connection. Reading is no concern."""

import os
import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from types import FrameType
from typing import Any

from sb3_ttpo.sim.objects.packages import words

Listener = Callable[[str], None]

_EVENTS = words(
    "open os.mkdir os.remove os.rename os.rmdir os.link os.symlink os.truncate os.putenv os.system os.fork os.exec "
    "os.spawn os.posix_spawn os.kill subprocess.Popen socket.connect socket.bind socket.sendto socket.sendmsg "
    "sqlite3.connect _thread.start_new_thread _thread.start_joinable_thread builtins.input"
)
_WRITING = os.O_WRONLY | os.O_RDWR
# What these write is a cache, a log or a video, which no step depends on.
_HARMLESS = ("importlib", "numba", "logging", "loguru", "tqdm", "rich", "moviepy", "gymnasium.wrappers.monitoring")

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def watched(listener: Listener | None, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Make a call. The listener hears of each I/O before it happens, and can prevent it by raising.

    :param listener: None suspends an outer watch
    """
    _install()
    token = _listener.set(listener)
    try:
        return method(*args, **kwargs)
    finally:
        _listener.reset(token)


@cache
def _install() -> None:
    sys.addaudithook(_on_event)  # Python offers no way to remove it, so it is added only once an env needs it.


def _on_event(event: str, args: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (listener := _listener.get()) is None or (event == "open" and not args[2] & _WRITING):
        return
    frame: FrameType | None = sys._getframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith(_HARMLESS):
        if frame.f_code is watched.__code__:
            target = os.fsdecode(args[0]) if args and isinstance(args[0], str | os.PathLike) else None
            listener(f"`{event}`" if target is None else f"`{event}` on {target!r}")
            return
        frame = frame.f_back
