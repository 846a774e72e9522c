"""Lists what a release offers to programs. `names_ba3f051.json` is that list for ba3f051; never record it again.

To pin a later release, run this with that release on the path: python -m tests.release.public_names NEW_FILE
"""

import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

PACKAGES = ("ttpo_core", "sb3_ttpo", "llm_ttpo")
EXPORTING_MODULES = (
    *(*PACKAGES, "sb3_ttpo.snapshots", "sb3_ttpo.fast"),
    *("llm_ttpo.data", "llm_ttpo.generation", "llm_ttpo.rewards", "llm_ttpo.search"),
)
# The manual names these, though no ``__all__`` does.
OTHER_NAMES = ("sb3_ttpo:MaskableTTPO", "sb3_ttpo.idle:IdleSearchWarning", "sb3_ttpo.zoo:register")
_PLAIN = (type(None), bool, int, float, str, tuple)


def is_ours(obj):
    return str(getattr(obj, "__module__", "")).startswith(PACKAGES)


def resolve(name):
    module, _, path = name.partition(":")
    obj = import_module(module)
    for attribute in path.split("."):
        obj = getattr(obj, attribute)
    return obj


def parameters_of(obj):
    """``[name, kind, default]`` for each parameter, or None for what is not one of our functions or classes."""
    if not (inspect.isroutine(obj) or inspect.isclass(obj)) or (inspect.isclass(obj) and issubclass(obj, Exception)):
        return None

    def default_of(parameter):
        if parameter.default is parameter.empty:
            return None
        return repr(parameter.default) if isinstance(parameter.default, _PLAIN) else "..."

    return [[p.name, p.kind.name, default_of(p)] for p in inspect.signature(obj).parameters.values()]


def list_names():
    names = [f"{module}:{name}" for module in EXPORTING_MODULES for name in import_module(module).__all__]
    listed = {}
    for name in [*names, *OTHER_NAMES]:
        obj = resolve(name)
        listed[name] = parameters_of(obj)
        if is_ours(obj) and (inspect.isclass(obj) or inspect.isfunction(obj)):
            listed.setdefault(f"{obj.__module__}:{obj.__name__}", None)  # where it could also be imported from
        if inspect.isclass(obj):
            members = {member for base in obj.__mro__ if is_ours(base) for member in vars(base) if member[0] != "_"}
            listed |= {f"{name}.{member}": parameters_of(getattr(obj, member)) for member in sorted(members)}
    return listed


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in sorted(list_names().items())]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
