"""How large a user's file may be. Past a limit it is refused at once, before it can fill the memory."""

import gzip
import io
import zlib

MAX_BYTES = 4 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_NESTING = 100
# Text shrinks to about a fifth, and very repetitive JSON to a fortieth.
MAX_EXPANSION, SMALL_BYTES = 100, 64 * 2**20
MAX_CONFIG_BYTES, MAX_CONFIG_VALUES = 2**20, 100_000


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES >> 30}. Split it up.")


def check_columns(count: int, name: str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(f"{name} has over {MAX_COLUMNS:,} columns. Check its separator, or keep only those in use.")


def too_deep(name: str) -> ValueError:
    return ValueError(f"{name} is nested more than {MAX_NESTING} levels deep. Check that it is the right file.")


def gunzip(data: bytes, name: str) -> bytes:
    """It is measured first, a piece at a time."""
    limit, size = max(SMALL_BYTES, MAX_EXPANSION * len(data)), 0
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while piece := file.read(2**22):
                check_size(size := size + len(piece), name)
                if size > limit:
                    raise ValueError(
                        f"{name} unpacks to over {MAX_EXPANSION} times its size. If that is right, unpack it."
                    )
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged gzip file ({error}). Copy or download it again.") from None
