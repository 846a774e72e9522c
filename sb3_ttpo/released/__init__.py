"""Keeps the imports of earlier releases working. Nothing else in the package uses this folder."""

import sys
from importlib import import_module

_SNAPSHOT_FOLDERS = {
    "objects": ("arrays", "declared", "graph", "kinds", "tables"),
    "simulators": ("mujoco_state", "replay"),
    "check": ("diagnosis", "env_check", "probe", "surroundings"),
    "vec": ("hosts", "subproc", "worker"),
}
_MOVED = {
    **dict.fromkeys(("engine", "fast", "fast.engine"), "released.engines"),
    "fast.eligibility": "engines.compiled.eligibility",
    **{name: f"collect.{name}" for name in ("borrowing", "finite", "sde_noise")},
    **{f"snapshots.{n}": f"snapshots.{folder}.{n}" for folder, names in _SNAPSHOT_FOLDERS.items() for n in names},
    "fast.stepping": "collect.stepping",
    "fast.stock": "compat",
    "idle": "strategies.idle",
    "snapshots.vec_check": "snapshots.vec.stack_check",
    "snapshots.vec_layers": "snapshots.vec.layers",
}


def alias_moved_modules() -> None:
    """Make each module that has moved importable under its old name too."""
    for old, new in _MOVED.items():
        parent, _, name = f"sb3_ttpo.{old}".rpartition(".")
        module = sys.modules[f"sb3_ttpo.{old}"] = import_module(f"sb3_ttpo.{new}")
        setattr(sys.modules[parent], name, module)
