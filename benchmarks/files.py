"""Result files are replaced whole, under a lock, so neither a kill nor another process can damage them."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from ttpo_core import files


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / ".lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A text file that takes the place of ``path`` once it is complete."""
    with files.replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        yield file


def read_results(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def add_result(path: Path, name: str, result: Any) -> None:
    """To a JSON file, which has a line for each."""
    with locked(path.parent), replacing(path) as file:
        lines = (
            f"{json.dumps(key)}: {json.dumps(each)}" for key, each in (read_results(path) | {name: result}).items()
        )
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
