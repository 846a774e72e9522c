"""Kinds for MuJoCo's ``MjModel`` and ``MjData``, wherever an env keeps them.

Each keeps its arrays side by side in one allocation. Reading that as raw bytes takes a microsecond, where going
through some 500 fields would take a hundred. This module is the only place that relies on the layout.
"""

import copy
import ctypes
import sys
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sb3_ttpo.snapshots.objects.arrays import read_memory, same_memory, write_memory
from sb3_ttpo.snapshots.objects.kinds import Kind, Todo

_ASSETS = ("tex_", "mesh_", "skin_", "bvh_", "oct_")
_ASSET_BYTES = 1 << 16
_COPY_BYTES = 460_000  # that a copy of an MjData takes beyond its arrays
# The inputs of mj_step, and the two results that Gymnasium's Ant and Humanoid read before they step.
_LEAN_FIELDS = {
    *("qpos", "qvel", "act", "history", "qacc_warmstart", "plugin_state", "ctrl", "qfrc_applied", "xfrc_applied"),
    *("eq_active", "mocap_pos", "mocap_quat", "userdata", "xpos", "xipos"),
}
# Where bodies may sleep, a step also reads these numbers, and the last results for those bodies.
_AWAKE_COUNTS = ("ntree_awake", "nbody_awake", "nparent_awake", "nv_awake")


class Detail(IntEnum):
    """How much of an ``MjData`` is saved. An env may read what the last step computed before it takes the next."""

    LEAN = 0  # enough for Gymnasium's own envs
    ARRAYS = 1  # every array of fixed size
    EVERYTHING = 2  # contacts and constraints too, at about 0.5 MB a snapshot


def fullest_detail() -> Detail:
    """The most that the installed MuJoCo can write back. Some env packages pin a release without ``mj_copyData``."""
    return Detail.EVERYTHING if hasattr(sys.modules.get("mujoco"), "mj_copyData") else Detail.ARRAYS


def _memory(start: int, stop: int) -> memoryview:
    return memoryview((ctypes.c_ubyte * (stop - start)).from_address(start)).cast("B")


def _extents(struct: Any, first_field: str) -> list[tuple[int, int, str]]:
    """Start, stop and name of each array in the struct's main allocation, in order of address."""
    start = getattr(struct, first_field).ctypes.data
    extents = []
    for name in dir(struct):
        value = getattr(struct, name, None)
        if isinstance(value, np.ndarray) and value.size and not value.flags.owndata:
            address = value.ctypes.data
            if start <= address and address + value.nbytes <= start + struct.nbuffer:
                extents.append((address, address + value.nbytes, name))
    return sorted(extents)


def _merge(extents: list[tuple[int, int, str]], max_gap: int) -> list[memoryview]:
    spans: list[list[int]] = []
    for start, stop, _ in extents:
        if spans and start - spans[-1][1] <= max_gap:
            spans[-1][1] = max(stop, spans[-1][1])
        else:
            spans.append([start, stop])
    return [_memory(start, stop) for start, stop in spans]


class _ModelState(NamedTuple):
    spans: list[memoryview]
    contents: list[Any]


class Model(Kind):
    """Masses, sizes, options and all else that an env may change at a reset or a step, except large assets."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if previous is None:
            spans = self._spans(obj)
            return _ModelState(spans, [read_memory(span, None, todo) for span in spans])
        spans, contents = previous
        for span, content in zip(spans, contents, strict=True):
            if content.base != span or content.positions is not None:
                return _ModelState(spans, [read_memory(*pair, todo) for pair in zip(spans, contents, strict=True)])
        return previous

    def same(self, first: Any, second: Any) -> bool:
        return first is second or all(map(same_memory, first.contents, second.contents))

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        for span, content in zip(*state, strict=True):
            write_memory(span, content)

    @staticmethod
    def _spans(model: Any) -> list[memoryview]:
        extents = [
            (start, stop, name)
            for start, stop, name in _extents(model, "qpos0")
            if stop - start <= _ASSET_BYTES or not name.startswith(_ASSETS)
        ]
        center = model.stat.center  # the struct starts with its sizes, then `opt`, `vis` and `stat`; this ends `stat`
        return [_memory(model._address, center.ctypes.data + center.nbytes), *_merge(extents, _ASSET_BYTES)]


class Data(Kind):
    """The simulation's state. It is restored without ``mj_forward``, which would change the next reward."""

    def __init__(self, detail: Detail) -> None:
        self.detail = detail

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        if self.detail is Detail.EVERYTHING:
            todo.hold(state := copy.copy(obj), obj.nbuffer + _COPY_BYTES)
            return state
        span, counts = self._layout(obj) if previous is None else previous[0]
        todo.copied += len(span)
        return (span, counts), span.tobytes(), obj.time, counts and [getattr(obj, name) for name in counts]

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        if self.detail is Detail.EVERYTHING:
            import mujoco

            mujoco.mj_copyData(obj, obj.model, state)
            return
        (span, counts), content, obj.time, values = state
        span[:] = content
        for name, value in zip(counts, values, strict=True):
            setattr(obj, name, value)

    def _layout(self, data: Any) -> tuple[memoryview, tuple[str, ...]]:
        """The memory and the further numbers to save."""
        extents, may_sleep = _extents(data, "qpos"), _may_sleep(data)
        if self.detail is Detail.LEAN and not may_sleep:
            extents = [extent for extent in extents if extent[2] in _LEAN_FIELDS]
        has_counts = may_sleep or (self.detail is Detail.ARRAYS and hasattr(data, _AWAKE_COUNTS[0]))
        return _merge(extents, data.nbuffer)[0], _AWAKE_COUNTS if has_counts else ()


def _may_sleep(data: Any) -> bool:
    flag = getattr(sys.modules["mujoco"].mjtEnableBit, "mjENBL_SLEEP", 0)
    return bool(flag and data.model.opt.enableflags & int(flag))
