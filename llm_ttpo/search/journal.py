"""A run that is written to its file as it goes, and taken up again where it stopped."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from llm_ttpo.search.records import Header, Problem, Record, append_records
from llm_ttpo.search.results import Results
from ttpo_core.files import replacing


class Journal:
    """Results, and the file that mirrors them, if there is one."""

    def __init__(self, results: Results, path: Path | None) -> None:
        self.results, self.path = results, path

    def add(self, records: Sequence[Record]) -> None:
        for record in records:
            self.results.add(record)
        if self.path is not None:
            append_records(self.path, records)


@contextmanager
def open_journal(output: str | os.PathLike[str] | None, header: Header, problems: list[Problem]) -> Iterator[Journal]:
    """Start a run, or resume the one in ``output``. A file of any other run is refused and left as it is."""
    if output is None:
        yield Journal(Results(header, problems), None)
        return
    path = Path(output)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(path.with_name(f".{path.name}.lock")).acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another run is writing {path}. Wait for it, or choose another output.") from None
    with lock:
        results = Results.load(path) if path.exists() and path.stat().st_size else Results(header)
        _check_same_run(results.header, header, path)
        if not results.samples:
            results = Results(header, problems)
        if not results.samples or not _can_append(path):
            with replacing(path) as draft:
                append_records(draft, results.records())
        yield Journal(results, path)


def _check_same_run(saved: Header, wanted: Header, path: Path) -> None:
    before = {"method": saved.method} | saved.settings
    now = json.loads(json.dumps({"method": wanted.method} | wanted.settings))
    if changes := [
        f"{name} was {before.get(name)!r}, now {now[name]!r}" for name in now if before.get(name) != now[name]
    ]:
        raise ValueError(
            f"{path} holds a different run: {'; '.join(changes[:3])}. "
            "Restore that to resume it, or choose another output."
        )


def _can_append(path: Path) -> bool:
    """False if a kill cut the last line short, or an editor changed the encoding."""
    with path.open("rb") as file:
        start = file.read(4)
        file.seek(-1, os.SEEK_END)
        return b"\0" not in start and file.read() == b"\n"
