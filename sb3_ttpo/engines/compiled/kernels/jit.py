"""How the kernels are compiled and cached. Each takes arrays of any size, so it is compiled once for all models."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_FILES = [*Path(__file__).parent.glob("*.py"), *Path(__file__).parent.parent.glob("layout.py")]
# Numba notices a change only in a cached function's own file. With this in its name, it notices one in any.
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in sorted(_FILES)))
_PLAIN: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _PLAIN | {"no_cpython_wrapper": True}

kernel: Any = njit(fastmath={"contract"}, **_INNER)
"""For a function that only other kernels call."""
summing_kernel: Any = njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)
"""The same, but it may add in any order, which lets a sum use vector instructions. NaN and infinity still count."""


def entry(function: Callable[..., Any]) -> Any:
    """For a function that Python calls. Its arithmetic is done as written. It is cached on disk, with all it calls."""
    function.__qualname__ += f"_{_VERSION:08x}"
    try:
        return njit(cache=True, **_PLAIN)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written to.
        return njit(**_PLAIN)(function)


def is_compiled(function: Any) -> bool:
    """Whether an `entry` is loaded or cached, so that its first call will be quick."""
    folder = function.stats.cache_path
    return bool(function.signatures or (folder and any(Path(folder).glob(f"*{function.py_func.__qualname__}*.nbc"))))
