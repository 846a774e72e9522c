"""Kinds for MuJoCo's ``MjModel`` and ``MjData``, wherever an env keeps them.

Each keeps its arrays side by side in one allocation. Reading that as raw bytes takes a microsecond, where going
through some 500 fields would take a hundred. This module is the only place that relies on the layout.
"""

import copy
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from sb3_ttpo.sim.objects.arrays import memory_at
from sb3_ttpo.sim.objects.kinds import Kind, Role

_ASSETS = ("tex_", "mesh_", "skin_", "bvh_", "oct_")
_ASSET_BYTES = 1 << 16
# The inputs of mj_step, and the two results that Gymnasium's Ant and Humanoid read before they step.
_LEAN_FIELDS = {
    *("qpos", "qvel", "act", "history", "qacc_warmstart", "plugin_state", "ctrl", "qfrc_applied", "xfrc_applied"),
    *("eq_active", "mocap_pos", "mocap_quat", "userdata", "xpos", "xipos"),
}
# Where bodies may sleep, a step also reads these numbers, and the last results for those bodies.
_AWAKE_COUNTS = ("ntree_awake", "nbody_awake", "nparent_awake", "nv_awake")
# These read contacts or constraints, which lie outside the arrays of fixed size.
_READ_CONSTRAINTS = ("efc_", "ncon", "nefc", "mj_contactForce", "mj_step2", "mj_rnePostConstraint", "mj_sensorAcc")


def kinds_for(names: Collection[str], is_library: bool, in_use: dict[type, Any]) -> dict[type, Kind]:
    """What to save of MuJoCo, for an env whose code has these names in it, where that differs from the kinds in use."""
    if (mujoco := sys.modules.get("mujoco")) is None:
        return {}
    reads_constraints = any(name == "contact" or name.startswith(_READ_CONSTRAINTS) for name in names)
    kinds = {
        mujoco.MjModel: Model(any(name.startswith(_ASSETS) or name in ("tex", "mesh") for name in names)),
        mujoco.MjData: WholeData(True) if reads_constraints else Data(not is_library),
    }
    old = {cls: (type(kind), getattr(kind, "saves_all", None)) for cls, kind in in_use.items() if cls in kinds}
    return {cls: kind for cls, kind in kinds.items() if old.get(cls) != (type(kind), kind.saves_all)}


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
    return [memory_at(start, stop - start) for start, stop in spans]


class _Struct(Kind):
    """Some stretches of a struct's memory, and some of its numbers."""

    def __init__(self, saves_all: bool) -> None:
        self.saves_all = saves_all
        self._layouts: dict[int, Any] = {}

    def _find_layout(self, obj: Any) -> tuple[list[memoryview], tuple[str, ...]]:
        raise NotImplementedError

    def _layout(self, obj: Any) -> tuple[list[memoryview], tuple[str, ...]]:
        if id(obj) not in self._layouts:
            self._layouts = dict(list(self._layouts.items())[-8:])  # An env may build a new model at each reset.
            self._layouts[id(obj)] = self._find_layout(obj), obj
        return self._layouts[id(obj)][0]

    def nbytes(self, obj: Any) -> int:
        return sum(map(len, self._layout(obj)[0]))

    def read(self, obj: Any) -> Any:
        spans, numbers = self._layout(obj)
        return spans, list(map(bytearray, spans)), {name: getattr(obj, name) for name in numbers}

    def matches(self, obj: Any, state: Any) -> bool:
        spans, contents, numbers = state[:3]
        return contents == spans and all(getattr(obj, name) == value for name, value in numbers.items())

    def write(self, obj: Any, state: Any) -> None:
        spans, contents, numbers = state
        for span, content in zip(spans, contents, strict=True):
            span[:] = content
        for name, value in numbers.items():
            setattr(obj, name, value)


class Model(_Struct):
    """Masses, sizes, options and all else that an env may change at a reset or a step.

    :param saves_all: large textures and meshes too
    """

    def _find_layout(self, obj: Any) -> tuple[list[memoryview], tuple[str, ...]]:
        extents = [
            (start, stop, name)
            for start, stop, name in _extents(obj, "qpos0")
            if self.saves_all or stop - start <= _ASSET_BYTES or not name.startswith(_ASSETS)
        ]
        center = obj.stat.center  # The struct starts with its sizes, then `opt`, `vis` and `stat`. This ends `stat`.
        head = memory_at(obj._address, center.ctypes.data + center.nbytes - obj._address)
        return [head, *_merge(extents, _ASSET_BYTES)], ()


class Data(_Struct):
    """The simulation's arrays. They are restored without ``mj_forward``, which would change the next reward.

    :param saves_all: False saves only those that Gymnasium's own envs read
    """

    def _find_layout(self, obj: Any) -> tuple[list[memoryview], tuple[str, ...]]:
        extents, sleep = _extents(obj, "qpos"), getattr(sys.modules["mujoco"].mjtEnableBit, "mjENBL_SLEEP", 0)
        if not (self.saves_all or (sleep and obj.model.opt.enableflags & int(sleep))):
            return _merge([extent for extent in extents if extent[2] in _LEAN_FIELDS], obj.nbuffer), ("time",)
        return _merge(extents, obj.nbuffer), ("time", *(name for name in _AWAKE_COUNTS if hasattr(obj, name)))


class WholeData(Data):
    """With contacts and constraints, which take about 0.5 MB a snapshot unless they can be computed again."""

    is_written_last = True  # Computing them needs the model as it was.
    _scratch: Any = None

    def role(self, obj: Any) -> Role | None:
        return None if hasattr(sys.modules["mujoco"], "mj_copyData") else "opaque"  # Some envs pin an older release.

    def _is_up_to_date(self, obj: Any) -> bool:
        """Whether they are those of the present state, as dm_control leaves them. ``mj_step`` leaves older ones."""
        mujoco, model = sys.modules["mujoco"], obj.model
        if self._scratch is None or self._scratch.model is not model:
            self._scratch = mujoco.MjData(model)
        for name in ("qpos", "qvel", "mocap_pos", "mocap_quat"):
            getattr(self._scratch, name)[:] = getattr(obj, name)
        for compute in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_comVel):
            compute(model, self._scratch)
        results = ("geom_xpos", "geom_xmat", "cvel")
        return all(getattr(self._scratch, name).tobytes() == getattr(obj, name).tobytes() for name in results)

    def nbytes(self, obj: Any) -> int:
        return obj.nbuffer if self._is_up_to_date(obj) else 2 * obj.nbuffer + 460_000

    def read(self, obj: Any) -> Any:
        return *super().read(obj), None if self._is_up_to_date(obj) else copy.copy(obj)

    def write(self, obj: Any, state: Any) -> None:
        mujoco, arrays, whole = sys.modules["mujoco"], state[:3], state[3]
        if whole is not None:
            mujoco.mj_copyData(obj, obj.model, whole)
            return
        super().write(obj, arrays)
        mujoco.mj_forward(obj.model, obj)
        super().write(obj, arrays)  # That has also changed the accelerations and the sensors' readings.
