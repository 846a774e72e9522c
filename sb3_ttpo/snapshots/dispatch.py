"""Which kind saves which type: all that we know about other libraries' classes, by name, so none is imported."""

import datetime
import enum
import io
import numbers
import pathlib
import random
import re
import struct
import types
import uuid
import weakref
from array import array
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sb3_ttpo.snapshots import registry
from sb3_ttpo.snapshots.hooks import Hook
from sb3_ttpo.snapshots.objects import arrays, foreign, histories, kinds, sets, tables
from sb3_ttpo.snapshots.objects.declared import Declared
from sb3_ttpo.snapshots.objects.kinds import Kind, Todo
from sb3_ttpo.snapshots.simulators import atari, mujoco_state, replay

_IMMUTABLE: tuple[Any, ...] = (
    *(type(None), type(...), type(NotImplemented), str, bytes, range, slice, type, numbers.Number, enum.Enum),
    *(np.generic, np.dtype, np.ufunc, datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo),
    *(pathlib.PurePath, re.Pattern, uuid.UUID, struct.Struct, types.ModuleType, types.CodeType, Hook),
    *(weakref.ref, *weakref.ProxyTypes, random.SystemRandom, np.random.SeedSequence, property),
    *(types.MappingProxyType, type({}.keys()), type({}.values()), type({}.items())),  # views of a dict
)
# Names are a class's top-level package and its own name, which outlast moves between modules.
STATISTICS = {"gymnasium.RunningMeanStd", "stable_baselines3.RunningMeanStd"}
_NOT_STATE = STATISTICS | {
    *("gymnasium.Space", "gymnasium.EnvSpec", "gym.Space", "gym.EnvSpec", "torch.Optimizer"),
    *("torch.device", "torch.dtype", "pandas.Index", "pandas.NAType", "pandas.Period", "numba.Dispatcher"),
    *("stable_baselines3.BaseAlgorithm", "stable_baselines3.BaseCallback", "stable_baselines3.VecEnv"),
    *("numpy._ArrayFunctionDispatcher", "functools._lru_cache_wrapper", "ale_py.Action", "ale_py.ALEState"),
    *("jax.Array", "jaxlib.ArrayImpl", "jaxlib.PjitFunction", "sb3_ttpo.EnvSnapshot", "sb3_ttpo.VecEnvSnapshot"),
    *("sb3_ttpo.Findings", "sb3_ttpo.Checkpoint", "stable_baselines3.BaseModel", "torch.ScriptModule"),
    *("numpy.NpzFile", "zipfile.ZipFile", "mmap.mmap"),  # The arrays that look into a map are saved, unless read-only.
}
_RESOURCE_PACKAGES = {
    *("matplotlib", "mpl_toolkits", "glfw", "OpenGL", "pyglet", "tkinter", "turtle", "PIL", "imageio", "moviepy"),
    *("logging", "tempfile", "threading", "_thread", "tqdm", "rich", "wandb", "tensorboardX"),
}
_RESOURCE_CLASSES = {
    *("pygame.Surface", "pygame.Clock", "pygame.Font", "pygame.Sound", "pygame.Window", "cv2.VideoWriter"),
    *("_csv.writer", "_csv.Writer", "csv.DictWriter", "torch.SummaryWriter", "multiprocessing.SemLock"),
    *("stable_baselines3.Logger", "stable_baselines3.ResultsWriter", "mujoco.Handle", "mujoco.MjrContext"),
    *("mujoco.MjvScene", "mujoco.MjvCamera", "mujoco.MjvOption", "mujoco.GLContext"),
}
_RENDERERS = ("Viewer", "Renderer", "Visualizer")
_UNREACHABLE = {"multiprocessing._ConnectionBase", "multiprocessing.BaseProxy", "subprocess.Popen", "ctypes.CDLL"}
_TORCH_CONTAINERS = {"torch.Module", "torch.Sequential", "torch.ModuleList", "torch.ModuleDict"}
_SLICEABLE = {"pygame.Rect", "pygame.FRect", "pygame.Vector2", "pygame.Vector3"}

FINDINGS = "_snapshot_findings"  # the attribute in which an env keeps what its self-check found out
# Attributes of library classes that hold records of finished episodes, or the library's own plumbing.
_LEFT_ALONE = {
    "gymnasium.Env": FINDINGS,
    "stable_baselines3.Monitor": "rewards episode_returns episode_lengths episode_times total_steps",
    "gymnasium.RecordEpisodeStatistics": "episode_count time_queue return_queue length_queue",
    "gymnasium.RecordVideo": "recording recorded_frames render_history step_id episode_id _video_name video_recorder",
    "gymnasium.RenderCollection": "frame_list",
    "gymnasium.NormalizeObservation": "_update_running_mean",
    "gymnasium.NormalizeReward": "_update_running_mean",
    "sb3_ttpo.SnapshotWrapper": "_snapshots",
}
_CONSTANT = {
    "gymnasium.Env": "metadata",
    "gymnasium.Wrapper": "_metadata",
    "gymnasium.EzPickle": "_ezpickle_args _ezpickle_kwargs",
    "gymnasium.RecordConstructorArgs": "_saved_kwargs",
    "gymnasium.MujocoEnv": "observation_structure",
    "ale_py.AtariEnv": "_action_set",
}
_TOY_TEXT = {"gymnasium.FrozenLakeEnv", "gymnasium.TaxiEnv", "gymnasium.CliffWalkingEnv"}
_POINTER = struct.calcsize("P")


def name_of(cls: type) -> str:
    """``package.Class``, the form of the names in this module."""
    module = str(getattr(cls, "__module__", ""))  # SWIG's types have none
    return f"{module.partition('.')[0]}.{cls.__name__}"


def lineage(cls: type) -> set[str]:
    """The names of a class and all its bases."""
    return {name_of(base) for base in cls.__mro__}


class _RunningEpisode(Kind):
    """Monitor's running episode. Monitor only appends to its rewards, so their number stands in for a copy."""

    def save(self, obj: Any, todo: Todo, previous: Any) -> Any:
        return obj.rewards, len(obj.rewards), obj.needs_reset, obj.current_reset_info.copy()

    def load(self, obj: Any, state: Any, rewind_rng: bool) -> None:
        rewards, length, obj.needs_reset, reset_info = state
        obj.rewards = rewards[:length]
        obj.current_reset_info = dict(reset_info)


# Short cuts for the wrappers that nearly every env has. Subclasses take the general route.
_EXACT: dict[str, Kind] = {
    "stable_baselines3.Monitor": _RunningEpisode(),
    "gymnasium.TimeLimit": kinds.Field("_elapsed_steps"),
    "rl_zoo3.PatchedTimeLimit": kinds.Field("_elapsed_steps"),
    "gymnasium.OrderEnforcing": kinds.Field("_has_reset"),
    "builtins.cell": kinds.Slots([vars(types.CellType)["cell_contents"]]),
    "builtins.function": kinds.Holder("__closure__", "__defaults__"),
    "builtins.method": kinds.Holder("__self__", "__func__"),
    "builtins.builtin_function_or_method": kinds.Holder("__self__"),
    "builtins.method-wrapper": kinds.Holder("__self__"),
    "builtins.memoryview": kinds.Holder("obj"),
    "functools.partial": kinds.Holder("func", "args", "keywords"),
    "mujoco.MjModel": mujoco_state.Model(),
    "mujoco.MjData": mujoco_state.Data(mujoco_state.Detail.ARRAYS),
    "ale_py.ALEInterface": atari.Emulator(),
}
STREAM = kinds.Stream()
_BY_BASE: list[tuple[Any, Kind]] = [
    ((dict, OrderedDict), kinds.Mapping()),
    ((tuple, frozenset), kinds.Tuple()),
    (set, sets.Set()),
    ((bytearray, array), kinds.Sliceable()),
]


class TypeCatalogue:
    """A `kinds.Catalogue` that classes each type when it first meets it.

    :param exported: in a worker, the main process's registrations
    """

    def __init__(self, exported: Mapping[str, bytes] | None = None) -> None:
        self.inert: set[type] = set()
        self.resources: set[type] = set()
        self.trusted_history: float = tables.MIN_ITEMS
        self._exported = exported
        self._kinds: dict[type, Kind | None] = {}

    def declaration_of(self, cls: type) -> registry.Declaration:
        return registry.declaration_of(cls, self._exported)

    def is_resource(self, obj: Any) -> bool:
        kind = self.kind_of(type(obj))
        return type(obj) in self.resources or (kind is not None and kind.is_resource(obj))

    def kind_of(self, cls: type) -> Kind | None:
        if cls not in self._kinds:
            self._kinds[cls] = self._classify(cls)
        return self._kinds[cls]

    def _classify(self, cls: type) -> Kind | None:
        names, declaration = lineage(cls), self.declaration_of(cls)
        if declaration.get_state is not None and "stable_baselines3.VecEnv" not in names:
            return Declared(self, declaration)
        if declaration.replay:
            return replay.Replayed()
        if name_of(cls) in _EXACT:
            return _EXACT[name_of(cls)]
        if _is_resource(cls, names):
            self.resources.add(cls)
            if issubclass(cls, io.TextIOWrapper | io.BufferedReader | io.FileIO):
                return foreign.File()
        elif not (cls is object or issubclass(cls, _IMMUTABLE) or names & _NOT_STATE or _is_stateless(cls)):
            return _stateful_kind(self, cls, names, declaration.ignore)
        self.inert.add(cls)
        return None


def _is_stateless(cls: type) -> bool:
    # The named views of MuJoCo (`data.body("torso")`) look into an MjData or MjModel, which is saved itself.
    name = name_of(cls)
    is_torch_layer = name.startswith("torch.") and "torch.Module" in lineage(cls) and name not in _TORCH_CONTAINERS
    return is_torch_layer or name == "gymnasium.PassiveEnvChecker" or name.startswith("mujoco._Mj")


def _is_resource(cls: type, names: set[str]) -> bool:
    if "gymnasium.Env" in names:
        return False
    return (
        issubclass(cls, io.IOBase)
        or bool(names & _RESOURCE_CLASSES)
        or any(name.partition(".")[0] in _RESOURCE_PACKAGES for name in names)
        or any(name.endswith(_RENDERERS) and name.startswith(("gymnasium.", "mujoco.")) for name in names)
    )


def _stateful_kind(catalogue: TypeCatalogue, cls: type, names: set[str], ignore: frozenset[str]) -> Kind:
    streams = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
    if issubclass(cls, streams) or name_of(cls) == "torch.Generator":
        return STREAM
    if "torch.Tensor" in names:
        return arrays.Tensor()
    if "pandas.NDFrame" in names:
        return arrays.Frame()
    if names & _UNREACHABLE:
        return kinds.Unreachable()
    if "torch.Module" in names:
        return foreign.Module(catalogue, ignore)
    if "_ctypes._CData" in names and not foreign.has_pointers(cls):
        return foreign.CData()

    found = [kind for bases, kind in _BY_BASE if issubclass(cls, bases)]
    for base, kind in ((list, histories.List), (deque, kinds.Sequence), (np.ndarray, histories.AnyArray)):
        if issubclass(cls, base):
            found.append(kind(catalogue))
    slots = [
        descriptor
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for descriptor in vars(base).values()
        if isinstance(descriptor, types.MemberDescriptorType)
    ]
    if names & _SLICEABLE:
        found.append(kinds.Sliceable())
    if not found and _has_c_fields(cls, len(slots)):
        return kinds.Unreachable() if issubclass(cls, Iterator) else kinds.Sealed()
    if slots:
        found.append(kinds.Slots([slot for slot in slots if slot.__name__ not in ignore]))
    if cls.__dictoffset__:
        constant = _listed(_CONSTANT, names) | ({"P"} if name_of(cls) in _TOY_TEXT else set())
        is_renderer = cls.__name__.endswith(_RENDERERS) and "gymnasium.Env" not in names
        attributes = foreign.Renderer if is_renderer else kinds.Attributes
        found.append(attributes(catalogue, ignore | _listed(_LEFT_ALONE, names), constant))
    if "stable_baselines3.Monitor" in names:
        found.append(_RunningEpisode())
    return found[0] if len(found) == 1 else kinds.Combined(found)


def _listed(table: dict[str, str], names: set[str]) -> frozenset[str]:
    return frozenset(attribute for name in names for attribute in table.get(name, "").split())


def _has_c_fields(cls: type, n_slots: int) -> bool:
    """Whether instances are larger than their Python attributes explain."""
    pointers = n_slots + (cls.__dictoffset__ > 0) + (cls.__weakrefoffset__ > 0)
    return cls.__itemsize__ > 0 or cls.__basicsize__ > object.__basicsize__ + pointers * _POINTER
