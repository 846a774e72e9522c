"""Writing a file so that neither a kill nor a full disk can damage the one that it replaces."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to. Once the block has ended without an error, that file takes the place of ``path``."""
    partial = path.with_name(f".{uuid4().hex[:12]}.partial")
    try:
        yield partial
        with open(partial, "ab") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
