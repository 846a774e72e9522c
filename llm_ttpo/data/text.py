"""The one place where the bytes of a user's file become text."""

import io
import json
import os
import re
from collections.abc import Iterator
from typing import BinaryIO


def lines_of(file: BinaryIO, name: str, encoding: str | None = None, remedy: str = "") -> Iterator[str]:
    """The lines of a file in UTF-8, UTF-16, UTF-32 or else ``encoding``. A legacy code page is never guessed."""
    codec = json.detect_encoding(file.read(4))
    file.seek(0)
    remedy = f"Save it as UTF-8{remedy}."
    try:
        lines = io.TextIOWrapper(file, encoding if encoding and codec == "utf-8" else codec, "surrogateescape")
        for number, line in enumerate(lines, 1):
            if found := re.search("[\0\udc80-\udcff]", line):
                byte = f"{name}, line {number}: byte 0x{ord(found[0]) % 256:02x}"
                raise ValueError(f"{byte} is not {lines.encoding} text. It may be a legacy code page. {remedy}")
            yield line.strip("\ufeff\x1a")  # Files that were joined keep a mark at the start of each part.
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Use a name such as cp1252, cp1251 or gbk.") from None
    except UnicodeError as error:
        raise ValueError(f"{name} is cut off or mixes encodings ({error}). {remedy}") from None


def read_lines(path: str | os.PathLike[str]) -> Iterator[str]:
    with open(path, "rb") as file:
        yield from lines_of(file, os.fspath(path))
