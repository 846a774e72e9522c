"""What a model's zip holds beyond PPO's. It names no class of ours, so ``PPO.load`` opens it anywhere."""

import json
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from stable_baselines3.common.save_util import open_path

from ttpo_core import files

STATE = "search_state"
"""The attribute that holds a strategy's plain data."""


def pack(state: dict[str, Any], owner: str) -> bytes:
    """Bytes, since SB3 would store a dict as JSON where it can, which turns its keys into text."""
    _check_plain(state, owner)
    return pickle.dumps(state)


def unpack(packed: bytes | None) -> dict[str, Any] | None:
    return None if packed is None else pickle.loads(packed)


@contextmanager
def replacing(path: Any) -> Iterator[Any]:
    """Something for SB3 to save into, which takes the place of the file at ``path`` only once it is complete."""
    target = Path(path) if isinstance(path, str | Path) else None
    if target is not None:
        target = (target if target.suffix else Path(f"{target}.zip")).resolve()
    is_plain = target is not None and (target.is_file() or not target.exists())
    if target is not None and is_plain:
        target.parent.mkdir(parents=True, exist_ok=True)
    if target is None or not is_plain or not all(os.access(p, os.W_OK) for p in (target, target.parent) if p.exists()):
        yield path  # An open file, a folder, a device, or a place where we can't write: SB3 deals with those.
        return
    with files.replacing(target) as partial, open(partial, "wb") as file:
        yield file


def saved_attributes(path: Any) -> dict[str, Any]:
    """A zip's attributes as JSON, in which pickled ones are still text. It tells which of them the zip has at all."""
    is_file_name = isinstance(path, str | Path)
    with open_path(path, "r", suffix="zip") if is_file_name else nullcontext(path) as file, ZipFile(file) as archive:
        return json.loads(archive.read("data"))


def _check_plain(value: Any, owner: str) -> None:
    """An object of another class would be pickled by name, and ``PPO.load`` would then need that class."""
    if type(value) in (dict, list, tuple):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_plain(item, owner)
    elif type(value) not in (type(None), bool, int, float, str, bytes) and (
        not isinstance(value, np.ndarray | np.generic) or value.dtype.hasobject
    ):
        raise TypeError(
            f"{owner}.state_dict() holds a {type(value).__name__}, so the model was not saved. Return only numbers, "
            "text, lists, dicts and NumPy arrays."
        )
