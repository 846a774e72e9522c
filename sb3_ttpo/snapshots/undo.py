"""A stack of things to undo, which can be finished after Ctrl-C has cut the undoing short."""

from collections.abc import Callable
from functools import partial
from typing import Any


class Undo(list[Callable[[], Any]]):
    """Like ``ExitStack``, but a call leaves the stack only once it has run. So every call must be safe to repeat.

    Push a call before doing what it undoes.
    """

    def push(self, function: Callable[..., Any], *args: Any) -> None:
        self.append(partial(function, *args))

    def unwind(self, depth: int = 0) -> None:
        """Make the calls above a depth, latest first. If some fail, the rest are still made."""
        errors = []
        while len(self) > depth:
            try:
                self[-1]()
            except Exception as error:
                errors.append(error)
            self.pop()
        if errors:
            raise errors[0]

    def scope(self) -> "_Scope":
        """What is pushed inside this ``with`` block is undone at its end."""
        return _Scope(self, len(self))


class _Scope:
    def __init__(self, undo: Undo, depth: int) -> None:
        self._undo, self._depth = undo, depth

    def __enter__(self) -> Undo:
        return self._undo

    def __exit__(self, *exception: object) -> None:
        self._undo.unwind(self._depth)
