"""The one place where the bytes of a user's file become text."""

import codecs
import io
import os
from collections.abc import Iterator
from pathlib import Path

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32."""
    return decode(Path(path).read_bytes(), os.fspath(path))


def read_lines(path: str | os.PathLike[str]) -> Iterator[str]:
    """The lines of such a file. A plain UTF-8 file is read piece by piece, as it may be gigabytes long."""
    with open(path, "rb") as file:
        start = file.read(4)
        file.seek(0)
        if b"\0" in start:
            yield from io.StringIO(read_text(path))
        else:
            for number, line in enumerate(file, 1):
                yield from io.StringIO(decode(line, os.fspath(path), "utf-8", first_line=number))


def decode(
    data: bytes, name: str, encoding: str | None = None, remedy: str = "Save it as UTF-8.", first_line: int = 1
) -> str:
    """Decode a file, and end its lines with ``\\n``. A legacy code page is never guessed.

    :param data: the file's bytes
    :param name: the file's name, for messages
    :param encoding: the encoding of a file that has no byte-order mark
    :param remedy: what to suggest if the file cannot be decoded
    :param first_line: the number of the line with which ``data`` starts
    """
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_unicode(data)
    try:
        text = data.decode(codec)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Use a name such as cp1252, cp1251 or gbk.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, errors="replace").count("\n") + first_line
        raise ValueError(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is not valid {codec.upper()}, so the file is in "
            f"another encoding, such as a legacy code page. {remedy}"
        ) from None
    if "\0" in text:
        raise ValueError(f"{name} holds NUL bytes, so it is not text or it mixes encodings. {remedy}")
    # Files that were joined keep a mark at the start of each part.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a")


def _unmarked_unicode(data: bytes) -> str:
    """Our files all begin with ASCII, which UTF-16 pads with a zero byte."""
    if len(data) >= 2 and data[:2].count(0) == 1:
        return "utf-16-le" if data[1] == 0 else "utf-16-be"
    return "utf-8"
