"""The result files of the control suites."""

import csv
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

from benchmarks.control.suites import Run
from benchmarks.files import locked, replacing

KEY = ("suite", "env", "variant", "seed", "steps")
Row = dict[str, str]


def key_of(row: Row) -> tuple[str, ...]:
    return tuple(row[column] for column in KEY)


def _number(value: float) -> str:
    return f"{value:.6g}" if math.isfinite(value) else ""


class Store:
    """``control.csv`` has one row per run. ``control_curves.csv`` has its mean trunk return in equal stretches.

    On the noisy tasks, a curve holds the scores of `Stages` instead.
    """

    def __init__(self, folder: Path):
        self.folder = folder
        self._runs, self._curves = folder / "control.csv", folder / "control_curves.csv"

    def rows(self) -> list[Row]:
        return _read(self._runs)

    def finished(self) -> set[tuple[str, ...]]:
        return set(map(key_of, self.rows()))

    def curves(self) -> dict[tuple[str, ...], list[float]]:
        return {key_of(row): [float(point) for point in row["curve"].split()] for row in _read(self._curves)}

    def add(self, run: Run, figures: Mapping[str, float], curve: Iterable[float], commit: str) -> None:
        key = dict(zip(KEY, run.key, strict=True))
        with locked(self.folder):
            if run.key in self.finished():
                return
            # The row marks a run as finished, so it is written last.
            _put(self._curves, key | {"curve": " ".join(f"{point:.5g}" for point in curve)})
            _put(self._runs, key | {name: _number(value) for name, value in figures.items()} | {"commit": commit})


def _read(path: Path) -> list[Row]:
    if not path.exists():
        return []
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file)
            rows = [row for row in reader if any(row.values())]
    except (UnicodeError, csv.Error) as error:
        raise ValueError(f"{path} is not the UTF-8 CSV that the runner wrote ({error}). Restore it from git.") from None
    if not set(KEY) <= set(reader.fieldnames or ()) or any(None in (*row, *row.values()) for row in rows):
        raise ValueError(f"{path} lacks the comma-separated columns {', '.join(KEY)} in some row. Restore it from git.")
    return rows


def _put(path: Path, new_row: Row) -> None:
    rows = [*(row for row in _read(path) if key_of(row) != key_of(new_row)), new_row]
    rows.sort(key=lambda row: (row["suite"], row["env"], row["variant"], int(row["steps"]), int(row["seed"])))
    with replacing(path) as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
