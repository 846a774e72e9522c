"""Interception of one method of one object, for envs and VecEnvs that are already built."""

from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any


def _unchanged(value: Any) -> Any:
    return value


def _pass_through(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return method(*args, **kwargs)


class Hook:
    """Until removed, ``owner.name(...)`` calls ``around(original_method, ...)``.

    Copies and pickles of the owner get the original method.

    :param tag: lets `remove_tagged` find the hook, even if Ctrl-C came before anything could keep a reference to it
    :param below: put it under the hooks that are there, next to the method itself
    """

    def __init__(
        self, owner: Any, name: str, around: Callable[..., Any], tag: object = None, *, below: bool = False
    ) -> None:
        self.tag = tag
        self.owner = owner
        self.name = name
        self.around = around
        self.method: Any = getattr(owner, name)
        self.shadows_attribute: bool = name in vars(owner)
        self._of_class: Any = getattr(type(owner), name, None)
        if not (below and type(above := self.method) is Hook):
            vars(owner)[name] = self
            return
        while type(above.method) is Hook:
            above = above.method
        self.method, self.shadows_attribute = above.method, above.shadows_attribute
        above.method, above.shadows_attribute = self, True

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.shadows_attribute and getattr(type(self.owner), self.name, None) != self._of_class:
            self._of_class = getattr(type(self.owner), self.name)  # The class has been patched since.
            self.method = MethodType(self._of_class, self.owner)
        return self.around(self.method, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return (_unchanged, (self.method,)) if self.shadows_attribute else (getattr, (self.owner, self.name))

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

    @staticmethod
    def remove_tagged(owners: Iterable[Any], tag: object) -> None:
        """Remove all of these owners' hooks that have the tag."""
        for hook in [value for owner in owners for value in vars(owner).values() if type(value) is Hook]:
            while type(hook) is Hook:
                if hook.tag is tag:
                    hook.remove()
                hook = hook.method

    def remove(self) -> None:
        """Give the owner its method back. Safe to call twice, and in any order."""
        self.around = _pass_through  # a later hook may still call this one
        attributes = vars(self.owner)
        while type(top := attributes.get(self.name)) is Hook and top.around is _pass_through:
            if top.shadows_attribute:
                attributes[self.name] = top.method
            else:
                del attributes[self.name]
