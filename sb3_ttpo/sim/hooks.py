"""Interception of one method of one object, for envs and VecEnvs that are already built."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any


def _unchanged(value: Any) -> Any:
    return value


class Hook:
    """Until removed, ``owner.name(...)`` calls ``around(original_method, ...)``.

    Copies and pickles of the owner get the original method.

    :param tag: lets `remove_all` find the hook, even if Ctrl-C came before anything could keep a reference to it
    """

    def __init__(self, owner: Any, name: str, around: Callable[..., Any], tag: object) -> None:
        self.owner, self.name, self.around, self.tag = owner, name, around, tag
        self.shadowed: Any = vars(owner).get(name)
        """An earlier hook, or a function that the user has put on the instance."""
        vars(owner)[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Looked up each time, since a script may patch the class.
        method = self.shadowed or getattr(type(self.owner), self.name).__get__(self.owner)
        return self.around(method, *args, **kwargs) if kwargs else self.around(method, *args)

    def __reduce__(self) -> tuple[Any, ...]:
        return (_unchanged, (self.shadowed,)) if self.shadowed else (getattr, (self.owner, self.name))

    @staticmethod
    def on(owner: Any, name: str) -> Iterator["Hook"]:
        """Outermost first."""
        hook = vars(owner).get(name)
        while type(hook) is Hook:
            yield hook
            hook = hook.shadowed

    @staticmethod
    def remove_all(owners: Iterable[Any], tag: object) -> None:
        for owner in owners:
            for name in [name for name, value in vars(owner).items() if type(value) is Hook]:
                above = None
                for hook in Hook.on(owner, name):
                    if hook.tag is not tag:
                        above = hook
                    elif above is not None:
                        above.shadowed = hook.shadowed
                    elif hook.shadowed is not None:
                        vars(owner)[name] = hook.shadowed
                    else:
                        del vars(owner)[name]
