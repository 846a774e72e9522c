"""Warnings that never end a run."""

import traceback
import warnings


def advise(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn. Some packages turn all warnings into errors when they are imported; this one is then only shown."""
    try:
        warnings.warn(message, category, stacklevel=2)
    except Warning:
        caller = traceback.extract_stack(limit=2)[0]
        warnings.showwarning(category(message), category, caller.filename, caller.lineno or 0)
