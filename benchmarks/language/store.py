"""One JSON Lines file for each experiment, and one line for each finished part of it, such as a seed."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks import statistics
from benchmarks.files import locked, replacing
from benchmarks.machine import commit

Row = dict[str, Any]


class Store:
    """:param settings: what the figures depend on. Parts with different settings are never mixed."""

    def __init__(self, folder: Path, experiment: str, settings: Mapping[str, Any] | None = None):
        self.path = folder / f"{experiment}.jsonl"
        self._settings = json.loads(json.dumps(settings))

    def records(self) -> list[Row]:
        try:
            lines = self.path.read_text(encoding="utf-8-sig").splitlines() if self.path.exists() else []
            records = [json.loads(line) for line in lines if line.strip()]
            return [{name: record[name] for name in ("part", "rows", "settings", "commit")} for record in records]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self.path} is not the file that was written ({type(error).__name__}: {error}). Restore it from git."
            ) from None

    def rows(self) -> list[Row]:
        return [record["part"] | row for record in self.records() for row in record["rows"]]

    def obtain(self, part: Row, measure: Callable[[], Iterable[Row]]) -> list[Row]:
        """A part's rows. They are measured and saved only if the file lacks them."""
        if (rows := self._find(part)) is None:
            code_commit = commit()
            rows = [{name: _rounded(value) for name, value in row.items()} for row in measure()]
            record = {"part": part, "rows": rows, "settings": self._settings, "commit": code_commit}
            with locked(self.path.parent):
                if self._find(part) is None:
                    with replacing(self.path) as file:
                        file.writelines(f"{json.dumps(each)}\n" for each in [*self.records(), record])
            print(f"{self.path.stem}: finished {part}", flush=True)
        return rows

    def _find(self, part: Row) -> list[Row] | None:
        records = self.records()
        for name, value in self._settings.items() if records else ():
            if (saved := records[0]["settings"].get(name)) != value:
                raise ValueError(
                    f"{self.path} was measured with {name}={saved!r}, not {value!r}. Use another --results."
                )
        return next((record["rows"] for record in records if record["part"] == part), None)


def _rounded(value: Any) -> Any:
    return float(f"{value:.5g}") if isinstance(value, float) else value


def over_seeds(rows: Iterable[Row], figure: str, by: Sequence[str]) -> dict[tuple[Any, ...], statistics.Estimate]:
    """A figure's mean and interval for each combination of the labels ``by``, in order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        if row.get(figure) is not None:
            groups[tuple(row[label] for label in by)].append(row[figure])
    return {labels: statistics.mean(values) for labels, values in groups.items()}


def where(rows: Iterable[Row], **labels: Any) -> list[Row]:
    return [row for row in rows if all(row.get(name) == value for name, value in labels.items())]
