"""How the kernels are compiled and cached. Each takes arrays of any size, so it is compiled once for all models."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba import njit

# Numba notices a change only in a cached function's own file. With this in its name, it notices one in any file of the
# fast path, such as to the order of a named tuple's fields.
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))
_PLAIN: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _PLAIN | {"no_cpython_wrapper": True}

kernel: Any = njit(fastmath={"contract"}, **_INNER)
"""For a function that only other kernels call."""
summing_kernel: Any = njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)
"""The same, but it may add in any order, which lets a sum use vector instructions. NaN and infinity still count."""


def entry(function: Callable[..., Any]) -> Any:
    """For a function that Python calls. Its arithmetic is done as written. It is cached on disk, with all it calls."""
    function.__qualname__ += f"_{_VERSION:08x}"
    compiled = njit(**_PLAIN)(function)
    # A cache only saves time. So no folder for it, a full disk or a damaged file must not end a run.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        for name in ("load_overload", "save_overload"):
            setattr(compiled._cache, name, partial(_if_possible, getattr(compiled._cache, name)))
    return compiled


def _if_possible(method: Callable[..., Any], *arguments: Any) -> Any:
    with suppress(OSError, EOFError, UnpicklingError):
        return method(*arguments)


def is_compiled(function: Any) -> bool:
    """Whether an `entry` is loaded or cached, so that its first call will be quick."""
    if not hasattr(function, "stats"):  # Numba is turned off.
        return True
    folder = function.stats.cache_path
    return bool(function.signatures or (folder and any(Path(folder).glob(f"*{function.py_func.__qualname__}*.nbc"))))
