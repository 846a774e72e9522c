"""Interception of one method of one object, for envs and VecEnvs that are already built."""

from collections.abc import Callable
from typing import Any


def _unchanged(value: Any) -> Any:
    return value


def _pass_through(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return method(*args, **kwargs)


class Hook:
    """Until removed, ``owner.name(...)`` calls ``around(original_method, ...)``.

    Copies and pickles of the owner get the original method.
    """

    def __init__(self, owner: Any, name: str, around: Callable[..., Any]) -> None:
        self.owner = owner
        self.name = name
        self.around = around
        self.method = getattr(owner, name)
        self._shadows_attribute = name in vars(owner)
        vars(owner)[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.around(self.method, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return (_unchanged, (self.method,)) if self._shadows_attribute else (getattr, (self.owner, self.name))

    @staticmethod
    def find_watcher(owner: Any, name: str, cls: type) -> Any:
        """The instance of ``cls`` that has hooked ``owner.name`` with one of its methods, or None."""
        hook = vars(owner).get(name)
        while isinstance(hook, Hook):
            watcher = getattr(hook.around, "__self__", None)
            if isinstance(watcher, cls):
                return watcher
            hook = hook.method
        return None

    def remove(self) -> None:
        """Give the owner its method back. Safe to call twice, and in any order."""
        self.around = _pass_through  # a later hook may still call this one
        attributes = vars(self.owner)
        if attributes.get(self.name) is not self:
            return
        if self._shadows_attribute:
            attributes[self.name] = self.method
        else:
            del attributes[self.name]
