"""Tell the user which extra provides a missing package."""

from importlib.util import find_spec


def require(extra: str, *modules: str) -> None:
    """Raise an ``ImportError`` with the install command unless every module can be found. Imports nothing.

    :param extra: the extra of sb3-ttpo that provides the modules
    :param modules: top-level module names
    """
    for module in modules:
        if find_spec(module) is None:
            raise ModuleNotFoundError(
                f"This needs the package {module!r}, which comes with the extra sb3-ttpo[{extra}]. "
                f'In your clone of sb3-ttpo, run: pip install ".[{extra}]"',
                name=module,
            )
