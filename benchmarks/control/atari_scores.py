"""Human and random Atari scores, from a file that the user supplies."""

import codecs
import csv
import io
import re
from pathlib import Path

COLUMNS = ("game", "random", "human")


def game_name(text: str) -> str:
    """One spelling for "Ms. Pac-Man", "ms_pacman" and "MsPacmanNoFrameskip-v4"."""
    return re.sub(r"^ale/|(noframeskip)?-v\d+$|[^a-z]", "", text.strip().lower())


def read_scores(path: Path) -> dict[str, tuple[float, float]]:
    """``{game_name: (random, human)}`` from a CSV file with those three columns, in any order and letter case."""
    data = path.read_bytes()
    # Names and numbers are ASCII, so a legacy code page changes nothing that is read.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace").replace("\0", "")
    for delimiter in ",;\t|":
        rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text, None), delimiter=delimiter)]
        for number, row in enumerate(rows):
            header = [cell.lower() for cell in row]
            if set(COLUMNS) <= set(header):
                return _parse(path, header, rows, number + 1)
    raise ValueError(f"{path} has no header with the columns game, random and human. Add one.")


def _parse(path: Path, header: list[str], rows: list[list[str]], first: int) -> dict[str, tuple[float, float]]:
    scores: dict[str, tuple[float, float]] = {}
    for line, row in enumerate(rows[first:], first + 1):
        if not any(row):
            continue
        cells = dict(zip(header, row, strict=False))
        game, *numbers = (cells.get(column, "") for column in COLUMNS)
        if any(row[len(header) :]) or not all(re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", n) for n in numbers):
            raise ValueError(f"{path}, line {line}: cannot read the scores in {row}. Write them like -1234.5.")
        random, human = map(float, numbers)
        if random == human or scores.setdefault(game_name(game), (random, human)) != (random, human):
            raise ValueError(f"{path}, line {line}: {game!r} needs one row, with two different scores. Correct it.")
    return scores
