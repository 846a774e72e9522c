"""Tells whole checkpoints from those that a kill cut short.

``Trainer`` writes ``trainer_state.json`` after everything else, and only then deletes older checkpoints. So a
checkpoint is whole exactly if that file parses.
"""

import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from llm_ttpo.formats import read_versioned, write_versioned

STATE_FILE = "ttpo_state.json"
_LAST_FILE = "trainer_state.json"


def is_whole(checkpoint: Path) -> bool:
    try:
        json.loads((checkpoint / _LAST_FILE).read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return False
    return True


def last_checkpoint(output_dir: str | os.PathLike[str]) -> Path | None:
    """The latest whole checkpoint. transformers' ``get_last_checkpoint`` would also return a torn one."""
    return next(filter(is_whole, reversed(_checkpoints(Path(output_dir)))), None)


def find(resume_from_checkpoint: bool | str | os.PathLike[str], output_dir: str) -> Path:
    """The checkpoint to resume from: the latest for True, or the one named."""
    if isinstance(resume_from_checkpoint, bool):
        if (checkpoint := last_checkpoint(output_dir)) is None:
            raise ValueError(f"{output_dir} holds no whole checkpoint. Call train() without resume_from_checkpoint.")
    elif not is_whole(checkpoint := Path(resume_from_checkpoint)):
        raise ValueError(
            f"{checkpoint} is no whole checkpoint: it lacks a readable {_LAST_FILE}, as when a run is killed while "
            "saving. Pass resume_from_checkpoint=True to take the latest whole one in output_dir."
        )
    if not (checkpoint / STATE_FILE).is_file():
        raise ValueError(f"{checkpoint} was not written by TTPOTrainer. To start from its policy, pass it as model.")
    return checkpoint


def begin(checkpoint: Path, state: Mapping[str, Any]) -> None:
    """Start writing a checkpoint. Torn ones of ours go, or they would count towards ``save_total_limit``."""
    (checkpoint / _LAST_FILE).unlink(missing_ok=True)
    for other in _checkpoints(checkpoint.parent):
        if (other / STATE_FILE).is_file() and not is_whole(other):
            # Ranks on other machines may be doing the same in a shared folder.
            shutil.rmtree(other, ignore_errors=True)
    write_versioned(checkpoint / STATE_FILE, state)


def read_state(checkpoint: Path) -> dict[str, Any]:
    return read_versioned(checkpoint / STATE_FILE)


def _checkpoints(output_dir: Path) -> list[Path]:
    found = [path for path in output_dir.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("checkpoint-")))
