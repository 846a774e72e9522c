"""What users declare about their classes, in the class itself or through `register_snapshot`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

GET_STATE = "get_snapshot_state"
SET_STATE = "set_snapshot_state"


@dataclass(frozen=True)
class Declaration:
    """How instances of one class are saved. The fields are the arguments of `register_snapshot`."""

    get_state: Callable[..., Any] | None = None
    set_state: Callable[..., None] | None = None
    ignore: frozenset[str] = frozenset()
    replay: bool = False
    noisy: bool = False


_registered: dict[type, Declaration] = {}
on_change: list[Callable[[], None]] = []  # caches to clear


def register_snapshot(
    cls: type,
    get_state: Callable[..., Any] | None = None,
    set_state: Callable[..., None] | None = None,
    *,
    ignore: Iterable[str] = (),
    replay: bool = False,
    noisy: bool = False,
) -> None:
    """Say how to snapshot a class that you cannot edit, and its subclasses. Call it before training.

    :param cls: an env, a wrapper, a VecEnv, a VecEnv wrapper, or any helper object that they hold
    :param get_state: ``get_state(obj) -> state``; for a VecEnv, ``get_state(obj, index)``
    :param set_state: ``set_state(obj, state)``; for a VecEnv, ``set_state(obj, index, state)``
    :param ignore: attributes that are never rolled back, as the class attribute ``snapshot_ignore``
    :param replay: restore this env by repeating its last reset and every action since, as ``snapshot_replay``
    :param noisy: this env has noise that no seed controls, so the self-check cannot compare replays and takes
        the snapshots on trust, as ``snapshot_noisy``
    """
    if not isinstance(cls, type):
        raise TypeError(f"register_snapshot takes a class, not the instance {cls!r}. Pass `type(obj)`.")
    if (get_state is None) != (set_state is None):
        raise ValueError(f"register_snapshot({cls.__name__}) needs both get_state and set_state, or neither.")
    if replay and get_state is not None:
        raise ValueError(f"register_snapshot({cls.__name__}) takes either the two functions or replay=True, not both.")
    install({cls: Declaration(get_state, set_state, _names(ignore), replay, noisy)})


def registered() -> dict[type, Declaration]:
    """Everything registered in this process, for `install` in a worker."""
    return dict(_registered)


def install(declarations: dict[type, Declaration]) -> None:
    """Add declarations to this process's registry."""
    _registered.update(declarations)
    for clear in on_change:
        clear()


def declaration_of(cls: type) -> Declaration:
    """Merge what ``cls`` and its bases declare. The class's own two methods win over registered ones."""
    get_state, set_state = getattr(cls, GET_STATE, None), getattr(cls, SET_STATE, None)
    if (get_state is None) != (set_state is None):
        has, lacks = (GET_STATE, SET_STATE) if set_state is None else (SET_STATE, GET_STATE)
        raise TypeError(f"{cls.__name__} defines `{has}` but not `{lacks}`. Define both, or neither.")
    ignore: frozenset[str] = frozenset()
    replay, noisy = bool(getattr(cls, "snapshot_replay", False)), bool(getattr(cls, "snapshot_noisy", False))
    for base in cls.__mro__:
        entry = _registered.get(base, Declaration())
        ignore |= entry.ignore | _names(vars(base).get("snapshot_ignore", ()))
        replay, noisy = replay or entry.replay, noisy or entry.noisy
        if get_state is None:
            get_state, set_state = entry.get_state, entry.set_state
    return Declaration(get_state, set_state, ignore, replay and get_state is None, noisy)


def _names(names: Iterable[str]) -> frozenset[str]:
    return frozenset([names] if isinstance(names, str) else names)  # ("name") is an easy slip for ("name",)
