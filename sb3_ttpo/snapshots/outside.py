"""The globals and class attributes that an env's own code names. No snapshot holds them."""

import contextlib
import dis
from collections.abc import Iterable
from functools import cached_property, lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from sb3_ttpo.snapshots.objects.kinds import Catalogue

LIBRARIES = frozenset({"gymnasium", "ale_py", "stable_baselines3", "sb3_contrib", "rl_zoo3", "sb3_ttpo"})
"""Packages whose envs and wrappers keep nothing outside themselves."""
# Packages that only compute, or draw. Any other may reach a file, a server or a C library's own state.
_CALCULATORS = LIBRARIES | {
    *("builtins", "abc", "bisect", "collections", "copy", "dataclasses", "enum", "functools", "heapq", "itertools"),
    *("math", "operator", "random", "typing", "warnings", "numpy", "scipy", "torch", "mujoco", "pygame", "Box2D"),
}
_NOT_RUN_IN_AN_EPISODE = {"__init__", "__new__", "render", "close", "metadata"}


class Place(NamedTuple):
    """A global, an attribute of a class or a function, or a variable of a closure."""

    namespace: Any
    name: str


class _Names(NamedTuple):
    read: frozenset[str]  # globals and attributes alike
    globals: frozenset[str]
    assigned: frozenset[str]
    reaches_out: bool


def package_of(obj: Any) -> str:
    """The top-level package of a module, a class or a function."""
    name = obj.__name__ if isinstance(obj, ModuleType) else getattr(obj, "__module__", "")
    return str(name).partition(".")[0]


@lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> _Names:
    codes = [code]
    for each in codes:
        codes += [constant for constant in each.co_consts if isinstance(constant, CodeType)]
    uses = {(op.opname, op.argval) for each in codes for op in dis.get_instructions(each) if op.opcode in dis.hasname}
    named = frozenset(name for use, name in uses if use.endswith("_GLOBAL"))
    imports = {name.partition(".")[0] for use, name in uses if use == "IMPORT_NAME"}
    assigned = frozenset(name for use, name in uses if use.startswith(("STORE_", "DELETE_")))
    reaches_out = bool(imports - _CALCULATORS or named & (assigned | {"open", "input", "globals", "setattr"}))
    stores = (op.argval for each in codes for op in dis.get_instructions(each) if op.opname == "STORE_DEREF")
    reaches_out |= any(name in code.co_freevars for name in stores)  # `nonlocal`
    return _Names(frozenset(name for _, name in uses), named, assigned, reaches_out)


class Outside:
    """Reads the code of some objects' classes, and of all the functions and classes that this code names.

    :param objects: everything that an env holds
    """

    def __init__(self, catalogue: Catalogue, objects: Iterable[Any]) -> None:
        self.places: list[Place] = []
        self.is_reached = False
        """False only if the code can change nothing but the objects. True may well be a false alarm."""
        self._catalogue = catalogue
        self._assigned: set[str] = set()
        self._todo = [obj if isinstance(obj, FunctionType | type | ModuleType) else type(obj) for obj in objects]
        seen = set()
        for obj in self._todo:
            if id(obj) in seen or package_of(obj) in _CALCULATORS:
                continue
            seen.add(id(obj))
            if isinstance(obj, FunctionType):
                self._read_function(obj)
            elif isinstance(obj, type):
                self._todo += obj.__bases__
                self.is_reached |= catalogue.kind_of(obj) is None and obj in catalogue.resources
                for name in vars(obj).keys() - _NOT_RUN_IN_AN_EPISODE:
                    self._note(vars(obj), name)
            else:
                self.is_reached = True
        self.is_reached |= any(place.name in self._assigned for place in self.places)

    def _read_function(self, function: FunctionType) -> None:
        names, namespace = _names_in(function.__code__), function.__globals__
        self.is_reached |= names.reaches_out
        self._assigned |= names.assigned
        for name in names.globals & namespace.keys():
            self._note(namespace, name)
            if isinstance(module := namespace[name], ModuleType) and package_of(module) not in _CALCULATORS:
                self.places += [Place(vars(module), each) for each in names.read & vars(module).keys()]
        for name in vars(function):
            self._note(vars(function), name)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                if self._note_value(cell.cell_contents):
                    self.places.append(Place({"cell": cell}, "cell"))

    def _note(self, namespace: Any, name: str) -> None:
        value = namespace[name]
        if (callable(value) or not name.startswith(("__", "_abc_"))) and self._note_value(value):
            self.places.append(Place(namespace, name))

    def _note_value(self, value: Any) -> bool:
        """Returns whether it is data, rather than code."""
        if isinstance(value, staticmethod | classmethod):
            value = value.__func__
        elif isinstance(value, property | cached_property):
            value = value.fget if isinstance(value, property) else value.func
        if isinstance(value, FunctionType | type | ModuleType):
            self._todo.append(value)
            return False
        if callable(value) and not isinstance(value, MethodType | partial) and package_of(value) in _CALCULATORS:
            owner = getattr(value, "__self__", None)  # `next_day = days.pop` is a way to a list.
            if owner is None or isinstance(owner, ModuleType):
                return False
        self.is_reached |= self._is_mutable(value)
        return True

    def _is_mutable(self, value: Any) -> bool:
        if isinstance(value, tuple | frozenset):
            return any(map(self._is_mutable, value))
        return self._catalogue.kind_of(type(value)) is not None or self._catalogue.is_resource(value)
