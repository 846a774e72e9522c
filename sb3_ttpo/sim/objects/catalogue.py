"""Which kind saves which type: all that we know about other libraries' classes."""

import ctypes
import datetime
import enum
import gc
import io
import numbers
import pathlib
import random
import re
import struct
import sys
import types
import uuid
import weakref
from array import array
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from operator import attrgetter
from typing import Any

import numpy as np
import torch

from sb3_ttpo.sim import registry
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects import arrays, atari, kinds, mujoco_state, rngs
from sb3_ttpo.sim.objects.declared import Declared
from sb3_ttpo.sim.objects.kinds import Holder, Kind, Value
from sb3_ttpo.sim.objects.packages import C_SIMULATORS, CONNECTORS, DISPLAYS, KNOWN, package_of

_IMMUTABLE: tuple[Any, ...] = (
    *(type(None), type(...), type(NotImplemented), str, bytes, range, slice, numbers.Number, enum.Enum, np.generic),
    *(np.dtype, np.ufunc, datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo, pathlib.PurePath),
    *(re.Pattern, uuid.UUID, struct.Struct, types.CodeType, random.SystemRandom, np.random.SeedSequence),
    *(types.GenericAlias, types.UnionType, types.GetSetDescriptorType, types.MemberDescriptorType),
    *(types.WrapperDescriptorType, types.MethodDescriptorType),
)
# Names are a class's top-level package and its own name, which outlast moves between modules.
_NOT_STATE = {
    *("gymnasium.EnvSpec", "gym.Space", "gym.EnvSpec", "stable_baselines3.VecEnv", "torch.device"),
    *("torch.dtype", "pandas.Index", "pandas.NAType", "pandas.Period", "numba.Dispatcher", "ale_py.ALEState"),
    *("numpy._ArrayFunctionDispatcher", "jax.Array", "jaxlib.ArrayImpl", "jaxlib.PjitFunction", "sb3_ttpo.Checkpoint"),
    *("sb3_ttpo.State", "numpy.NpzFile", "zipfile.ZipFile", "_thread.lock", "_thread.RLock"),
    *("dm_control.StructIndexer", "dm_control.FieldIndexer", "dm_control.ElementSpec", "dm_control.AttributeSpec"),
    *("typing._Final", "typing.TypeVar", "_abc._abc_data", "collections._tuplegetter", "_collections._tuplegetter"),
}
_WINDOWS = {
    *("pygame.Clock", "pygame.Font", "pygame.Sound", "pygame.Window", "torch.SummaryWriter", "mujoco.Renderer"),
    *("stable_baselines3.Logger", "stable_baselines3.ResultsWriter", "mujoco.Handle", "mujoco.MjrContext"),
    *("mujoco.MjvScene", "mujoco.MjvCamera", "mujoco.MjvOption", "mujoco.GLContext", "gymnasium.MujocoRenderer"),
}
_MODELS = {"stable_baselines3.BaseAlgorithm", "stable_baselines3.BaseModel", "torch.ScriptModule"}
_WRITERS = {"_csv.writer", "_csv.Writer", "cv2.VideoWriter"}
_SLICEABLE = {"pygame.Rect", "pygame.FRect", "pygame.Vector2", "pygame.Vector3"}

# Attributes of library classes that are neither saved nor looked into: records of finished episodes, and plumbing.
_IGNORED = {
    "stable_baselines3.Monitor": "rewards episode_returns episode_lengths episode_times total_steps results_writer",
    "stable_baselines3.BaseCallback": "locals globals parent",
    "gymnasium.RecordEpisodeStatistics": "episode_count time_queue return_queue length_queue",
    "gymnasium.RecordVideo": "recording recorded_frames render_history step_id episode_id _video_name video_recorder",
    "gymnasium.RenderCollection": "frame_list",
    "gymnasium.NormalizeObservation": "_update_running_mean",
    "gymnasium.NormalizeReward": "_update_running_mean",
    "gymnasium.PassiveEnvChecker": "checked_reset checked_step checked_render checked_data_reuse _previous_data",
    "gymnasium.Env": "render_mode _cached_spec",
    "gymnasium.Space": "_np_random",
    "gymnasium.EzPickle": "_ezpickle_args _ezpickle_kwargs",
    "gymnasium.RecordConstructorArgs": "_saved_kwargs",
    "gymnasium.MujocoEnv": "observation_structure",
    "ale_py.AtariEnv": "_action_set",
    "sb3_ttpo.SnapshotWrapper": "_host",
    "torch.Module": " ".join(name for name in vars(torch.nn.Module()) if "hook" in name),
}
_TOY_TEXT = {"gymnasium.FrozenLakeEnv", "gymnasium.TaxiEnv", "gymnasium.CliffWalkingEnv"}  # `P` is a constant table.
SPACES = frozenset({"observation_space", "action_space", "_observation_space", "_action_space"})
"""Gymnasium demands that an env's own spaces stay as they are."""
_HOOKED = frozenset({"step", "reset", "action_masks", "_destroy"})
_POINTER = struct.calcsize("P")


def name_of(cls: type) -> str:
    """``package.Class``, the form of the names in this module."""
    return f"{package_of(cls)}.{cls.__name__}"


def lineage(cls: type) -> set[str]:
    """The names of a class and all its bases."""
    return {name_of(base) for base in cls.__mro__}


class _RunningEpisode(Kind):
    """Monitor's rewards. It only appends to them, so their number stands in for a copy."""

    def read(self, obj: Any) -> Any:
        return obj.rewards, len(obj.rewards)

    def matches(self, obj: Any, state: Any) -> bool:
        return obj.rewards is state[0] and len(obj.rewards) == state[1]

    def write(self, obj: Any, state: Any) -> None:
        obj.rewards = state[0][: state[1]]


class _CompiledFunction(Kind):
    def role(self, obj: Any) -> kinds.Role | None:
        return None if package_of(obj) in KNOWN else "opaque"


class _Mapped(Kind):
    def role(self, obj: Any) -> kinds.Role | None:
        return None if obj.closed or memoryview(obj).readonly else "external"


class _ContextValue(Kind):
    def read(self, obj: Any) -> Any:
        return [obj.get(None)]

    parts = read

    def matches(self, obj: Any, state: Any) -> bool:
        return kinds.same_items(self.read(obj), state)

    def write(self, obj: Any, state: Any) -> None:
        obj.set(*state)


def _referent(proxy: Any) -> list[Any]:
    try:
        return [proxy.__init__.__self__]
    except ReferenceError:
        return []


def _function_parts(function: Any) -> list[Any]:
    return [*(function.__closure__ or ()), function.__defaults__, function.__kwdefaults__, vars(function)]


def _rewrite(buffer: Any, state: Any) -> None:
    buffer.seek(0), buffer.truncate(), buffer.write(state[0]), buffer.seek(state[1])


_SLICES = Value(lambda obj: obj[:], lambda obj, state: obj.__setitem__(slice(None), state), sys.getsizeof)
_BY_TYPE: list[tuple[Any, Kind]] = [
    (rngs.RNG_TYPES, rngs.RNG),
    (kinds.Variable, kinds.Binding()),
    (kinds.Namespace, kinds.Names()),
    ((type, types.ModuleType), Holder(role="code")),
    (types.FunctionType, Holder(_function_parts, "code")),
    (types.BuiltinFunctionType, Holder(lambda obj: [obj.__self__], "code")),
    (types.CellType, kinds.CELL),
    (types.MethodType, Holder(attrgetter("__self__", "__func__"))),
    (types.MethodWrapperType, Holder(lambda obj: [obj.__self__])),
    ((staticmethod, classmethod), Holder(lambda obj: [obj.__func__])),
    (property, Holder(attrgetter("fget", "fset"))),
    (Hook, Holder(lambda obj: [obj.shadowed])),
    (memoryview, Holder(lambda obj: [obj.obj])),
    (weakref.ref, Holder(lambda obj: [obj()])),
    (weakref.ProxyTypes, Holder(_referent)),
    (ContextVar, _ContextValue()),
    ((types.MappingProxyType, type({}.keys()), type({}.values()), type({}.items())), Holder(gc.get_referents)),
    ((bytearray, array), _SLICES),
    ((io.StringIO, io.BytesIO), Value(lambda obj: (obj.getvalue(), obj.tell()), _rewrite, sys.getsizeof)),
    (io.IOBase, kinds.File()),
    (torch.Tensor, arrays.Tensor()),
    (np.memmap, arrays.MappedArray()),
    (ctypes.CDLL, Holder(role="opaque")),
]
_BY_NAME: dict[str, Kind] = {
    **dict.fromkeys(_SLICEABLE, _SLICES),
    **dict.fromkeys(_MODELS, Holder(role="model")),
    **dict.fromkeys(_WRITERS, Holder(role="external")),
    **dict.fromkeys(("gymnasium.RunningMeanStd", "stable_baselines3.RunningMeanStd"), rngs.STATISTICS),
    "functools.partial": Holder(attrgetter("func", "args", "keywords")),
    "functools._lru_cache_wrapper": Holder(kinds.cached_results, "cache"),
    "mmap.mmap": _Mapped(),
    "_thread._local": Holder(lambda obj: [obj.__dict__]),
    "pandas.NDFrame": arrays.Frame(),
    "pygame.Surface": arrays.Memory(lambda obj: obj.get_buffer()),
    "mujoco.MjModel": mujoco_state.Model(saves_all=False),
    "mujoco.MjData": mujoco_state.Data(saves_all=True),
    "ale_py.ALEInterface": atari.Emulator(),
}


class TypeCatalogue:
    """A `graph.Catalogue` that classes each type when it first meets it.

    :param exported: in a worker, the main process's registrations
    """

    def __init__(self, exported: Mapping[str, bytes] | None = None) -> None:
        self.inert: set[type] = set()
        self._exported = exported
        self._kinds: dict[type, Kind | None] = {}
        self._declarations: dict[type, registry.Declaration] = {}

    def declaration_of(self, cls: type) -> registry.Declaration:
        if cls not in self._declarations:
            self._declarations[cls] = registry.declaration_of(cls, self._exported)
        return self._declarations[cls]

    def kind_of(self, cls: type) -> Kind | None:
        if cls not in self._kinds:
            self._kinds[cls] = self._classify(cls)
            if self._kinds[cls] is None:
                self.inert.add(cls)
        return self._kinds[cls]

    def _classify(self, cls: type) -> Kind | None:
        names, declaration = lineage(cls), self.declaration_of(cls)
        packages = {name.partition(".")[0] for name in names}
        if issubclass(cls, np.void):  # A record looks into its array.
            return Holder(lambda obj: [obj.base])
        if issubclass(cls, _IMMUTABLE) and cls.__dictoffset__ and package_of(cls) not in KNOWN:
            return kinds.Attributes(frozenset(), frozenset({"__objclass__"}), _stays_open)
        # The named views of MuJoCo (`data.body("torso")`) look into an MjData or MjModel, which is saved itself.
        if cls is object or issubclass(cls, _IMMUTABLE) or names & _NOT_STATE or name_of(cls).startswith("mujoco._Mj"):
            return None
        if declaration.get_state is not None:
            return Declared(self, declaration.get_state, declaration.set_state)
        if cls.__name__ in ("cython_function_or_method", "fused_cython_function"):
            return _CompiledFunction()
        if "gymnasium.Env" not in names:
            if _is_window(cls):
                return None
            for kind in (*(k for bases, k in _BY_TYPE if issubclass(cls, bases)), *map(_BY_NAME.get, sorted(names))):
                if kind is not None:
                    return kind
            if packages & (CONNECTORS | C_SIMULATORS):
                return Holder(role="external" if packages & CONNECTORS else "opaque")
        if "_ctypes._CData" in names:
            as_bytes = arrays.Memory(lambda obj: arrays.memory_at(ctypes.addressof(obj), ctypes.sizeof(obj)))
            return Holder(role="opaque") if arrays.has_pointers(cls) else as_bytes
        return _by_layout(cls, names, declaration.ignore)


def _is_window(cls: type) -> bool:
    return any(name in _WINDOWS or name.partition(".")[0] in DISPLAYS for name in lineage(cls))


def _stays_open(obj: Any) -> bool:
    def is_window(each: Any) -> bool:
        return name_of(type(each)) == "pygame.Surface" or _is_window(type(each))

    if type(obj) in kinds.SCALARS:
        return False
    is_viewer = type(obj).__name__.endswith(("Viewer", "Renderer", "Visualizer"))
    return is_window(obj) or (is_viewer and any(map(is_window, getattr(obj, "__dict__", {}).values())))


def _by_layout(cls: type, names: set[str], ignored: frozenset[str]) -> Kind:
    """For a class that we know nothing of."""
    found = [kind for base, kind in kinds.CONTAINERS.items() if issubclass(cls, base)][:1]
    found += [arrays.Array()] if issubclass(cls, np.ndarray) else []
    members = (member for base in cls.__mro__ if "__slots__" in vars(base) for member in vars(base).values())
    slots = [member for member in members if isinstance(member, types.MemberDescriptorType)]
    pointers = len(slots) + (cls.__dictoffset__ > 0) + (cls.__weakrefoffset__ > 0)
    if not found and (cls.__itemsize__ > 0 or cls.__basicsize__ > object.__basicsize__ + pointers * _POINTER):
        # Instances are larger than their Python attributes explain, so they have fields in C.
        if issubclass(cls, Iterator):
            return Holder(role="iterator")
        return kinds.Sealed() if package_of(cls) in KNOWN else Holder(role="opaque")
    if slots:
        found.append(kinds.Slots([slot for slot in slots if slot.__name__ not in ignored]))
    if cls.__dictoffset__:
        ignored |= {attribute for name in names for attribute in _IGNORED.get(name, "").split()}
        kept, closed = (ignored | _HOOKED, ignored | SPACES) if "gymnasium.Env" in names else (ignored, ignored)
        found.append(kinds.Attributes(kept, closed | {"P"} if name_of(cls) in _TOY_TEXT else closed, _stays_open))
    if "stable_baselines3.Monitor" in names:
        found.append(_RunningEpisode())
    return kinds.Combined(found) if len(found) > 1 else found[0] if found else Holder()
