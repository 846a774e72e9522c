"""What users declare about their classes, in the class itself or through `register_snapshot`."""

import contextlib
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle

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
    resample_hidden: Callable[..., None] | None = None

    @property
    def is_trusted(self) -> bool:
        """Whether the user has said how to restore it, so that what its code reaches is their concern."""
        return self.get_state is not None or self.replay


# A registration holds for the whole process, so this is the one table of snapshots that no object owns.
_registered: dict[type, Declaration] = {}


def register_snapshot(
    cls: type,
    get_state: Callable[..., Any] | None = None,
    set_state: Callable[..., None] | None = None,
    *,
    ignore: Iterable[str] = (),
    replay: bool = False,
    noisy: bool = False,
    resample_hidden: Callable[[Any, Any], None] | None = None,
) -> None:
    """Say how to snapshot a class that you cannot edit, and its subclasses. Call it before training.

    :param cls: an env, a wrapper, a VecEnv, a VecEnv wrapper, or any helper object that they hold
    :param get_state: ``get_state(obj) -> state``; for a VecEnv, ``get_state(obj, index)``
    :param set_state: ``set_state(obj, state)``; for a VecEnv, ``set_state(obj, index, state)``
    :param ignore: attributes and globals that are neither rolled back nor watched, as ``snapshot_ignore``
    :param replay: restore this env by repeating its last reset and every action since, as ``snapshot_replay``
    :param noisy: this env has noise that no seed controls, so no replay is compared, as ``snapshot_noisy``
    :param resample_hidden: ``resample_hidden(env, rng)`` draws anew what the agent has not seen, for ``Planner``
    """
    if not isinstance(cls, type):
        raise TypeError(f"register_snapshot takes a class, not the instance {cls!r}. Pass `type(obj)`.")
    if (get_state is None) != (set_state is None):
        raise ValueError(f"register_snapshot({cls.__name__}) needs both get_state and set_state, or neither.")
    if replay and get_state is not None:
        raise ValueError(f"register_snapshot({cls.__name__}) takes either the two functions or replay=True, not both.")
    _registered[cls] = Declaration(get_state, set_state, _names(ignore), replay, noisy, resample_hidden)


def registered() -> list[bytes]:
    """The registry, for a process that gets the classes themselves with it. That process calls `adopt`."""
    entries = []
    for entry in _registered.items():
        with contextlib.suppress(Exception):  # An env that holds such a class can't be sent either.
            entries.append(cloudpickle.dumps(entry))
    return entries


def adopt(entries: Iterable[bytes]) -> None:
    for entry in entries:
        with contextlib.suppress(Exception):
            _registered.update([pickle.loads(entry)])


def export() -> dict[str, bytes]:
    """The registry, to send to a worker, which unpickles an entry only if its env has a class of that name."""
    entries = {}
    for cls, declaration in _registered.items():
        try:
            entries[_full_name(cls)] = cloudpickle.dumps(declaration)
        except Exception as error:  # pickling fails with errors of every type
            warnings.warn(f"What is registered for {cls.__name__} cannot be sent to workers: {error}")
    return entries


def _full_name(cls: type) -> str:
    return f"{getattr(cls, '__module__', '')}.{cls.__qualname__}"


def _entry(cls: type, exported: Mapping[str, bytes]) -> Declaration:
    if cls not in _registered and _full_name(cls) in exported:
        return pickle.loads(exported[_full_name(cls)])
    return _registered.get(cls, Declaration())


def declaration_of(cls: type, exported: Mapping[str, bytes] | None = None) -> Declaration:
    """Merge what ``cls`` and its bases declare. The class's own two methods win over registered ones.

    :param exported: in a worker, what `export` gave in the main process
    """
    get_state, set_state = getattr(cls, GET_STATE, None), getattr(cls, SET_STATE, None)
    if (get_state is None) != (set_state is None):
        has, lacks = (GET_STATE, SET_STATE) if set_state is None else (SET_STATE, GET_STATE)
        raise TypeError(f"{cls.__name__} defines `{has}` but not `{lacks}`. Define both, or neither.")
    ignore: frozenset[str] = frozenset()
    replay, noisy = bool(getattr(cls, "snapshot_replay", False)), bool(getattr(cls, "snapshot_noisy", False))
    resample = getattr(cls, "resample_hidden", None)
    for base in cls.__mro__:
        entry = _entry(base, exported or {})
        ignore |= entry.ignore | _names(vars(base).get("snapshot_ignore", ()))
        replay, noisy, resample = replay or entry.replay, noisy or entry.noisy, resample or entry.resample_hidden
        if get_state is None:
            get_state, set_state = entry.get_state, entry.set_state
    return Declaration(get_state, set_state, ignore, replay and get_state is None, noisy, resample)


def _names(names: Iterable[str]) -> frozenset[str]:
    return frozenset([names] if isinstance(names, str) else names)  # ("name") is an easy slip for ("name",)
