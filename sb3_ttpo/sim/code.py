"""Reads the code of some objects, to find the globals, class attributes and closures that it can reach."""

import dis
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Container, Iterable
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import resolve_name
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym

from sb3_ttpo.sim.objects.catalogue import SPACES, TypeCatalogue
from sb3_ttpo.sim.objects.graph import Survey
from sb3_ttpo.sim.objects.kinds import ABSENT, CELL, SCALARS, Namespace, Variable
from sb3_ttpo.sim.objects.packages import C_SIMULATORS, KNOWN, package_of
from sb3_ttpo.sim.objects.rngs import NUMPY_RNG, PYTHON_RNG, RNG_TYPES, torch_rngs
from sb3_ttpo.sim.tallies import names_read

CODE_TYPES = (FunctionType, BuiltinFunctionType, type, ModuleType)
_NOT_IN_AN_EPISODE = {"__init__", "__del__", "render", "close"}  # of an env, unless its other code names them
_LOGS = (list, dict, set, deque, Counter, defaultdict)
_HARMLESS = {*SPACES, "tile_cache"}  # The last is MiniGrid's store of rendered tiles.


class _Uses(NamedTuple):
    names: frozenset[str]
    """Of globals and attributes, and all text that might be one."""
    assigned: frozenset[str]
    chains: frozenset[tuple[str, ...]]
    """Each global with the attributes that follow it, such as ``np.random.rand``."""
    imports: frozenset[str]
    read: frozenset[str]


@lru_cache(maxsize=8192)
def _uses_of(code: CodeType) -> _Uses:
    codes, names, assigned, chains, imports, read = [code], set(), set(), set(), set(), set[str]()
    for each in codes:
        codes += [constant for constant in each.co_consts if isinstance(constant, CodeType)]
        names |= {*each.co_names, *(text for text in each.co_consts if isinstance(text, str) and text.isidentifier())}
        chain: tuple[str, ...] = ()
        ops = [op for op in dis.get_instructions(each) if op.opname != "EXTENDED_ARG"]
        read.update(names_read(ops))
        for number, op in enumerate(ops):
            if op.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR", "DELETE_ATTR") and chain:
                chain += (op.argval,)
            else:
                chains.add(chain)
                chain = (op.argval,) if op.opname.endswith("_GLOBAL") else ()
            if op.opname.startswith(("STORE_", "DELETE_")) and op.opcode in dis.hasname:
                assigned.add(op.argval)
            elif op.opname == "IMPORT_NAME":
                imports.add("." * ops[number - 2].argval + op.argval)
    return _Uses(*map(frozenset, (names, assigned, chains - {()}, imports, read)))


def code_of(obj: Any) -> Any:
    """What stands for the code behind an object. Closures that were made from one definition share it."""
    return obj.__code__ if type(obj) is FunctionType else obj if isinstance(obj, CODE_TYPES) else type(obj)


class Code:
    """Follows names from function to function, through all but the `KNOWN` packages. It errs towards too much.

    :param objects: whose classes and functions to start from
    :param ignored: names of variables to pass over
    :param left_out: the ids of objects not to follow variables into
    """

    def __init__(
        self, catalogue: TypeCatalogue, objects: Iterable[Any], ignored: Collection[str], left_out: Container[int] = ()
    ) -> None:
        self.roots: list[Any] = []
        """Where the code keeps data: variables, namespaces, and functions with closures or mutable defaults."""
        self.names, self.assigned = {"step", "reset", "action_masks"}, set[str]()
        self.library_calls: set[str] = set()
        """Such as ``time.time``."""
        self.rngs: list[Any] = []
        self.packages: set[str] = set()
        """Those whose code was read."""
        self.c_code: str | None = None
        """A compiled module that it uses, which may keep state of its own."""
        self._catalogue, self._ignored, self._left_out = catalogue, {*ignored, *_HARMLESS}, left_out
        self._seen: dict[Any, Any] = {}
        self._namespaces: list[Any] = []
        self._read_names: set[str] = set()
        self._cells: list[tuple[str, Any]] = []
        self._todo = list(objects)
        while self._todo:
            while self._todo:
                self._read(self._todo.pop())
            for owner in self._namespaces:
                for name in self._members_in_use(owner):
                    self._note(owner, name)
        if self.names & {"rvs", "sample"}:  # SciPy's and pandas' draws
            self.rngs.append(NUMPY_RNG)

    def tallies(self, held: Container[int]) -> list[Any]:
        """The variables and cells that the code only adds to.

        :param held: the ids of objects that may be read under another name
        """
        if self._read_names & {"globals", "vars", "eval", "exec", "__dict__", "getattr", "attrgetter"}:
            return []
        places = [(each.name, each, each.value) for each in self.roots if type(each) is Variable]
        places += [(name, cell, CELL.read(cell)[0]) for name, cell in self._cells]
        read = {id(place) for name, place, _ in places if name in self._read_names}
        return [
            place
            for name, place, value in places
            if id(place) not in read
            and (type(value) in SCALARS or (type(value) in _LOGS and id(value) not in held))
            and (type(place) is not Variable or name in self.names)
        ]

    def ignored_cells(self) -> list[Any]:
        return [cell for name, cell in self._cells if name in self._ignored]

    def _is_new(self, key: Any, obj: Any) -> bool:
        return key not in self._seen and not self._seen.update({key: obj})

    def _read(self, obj: Any) -> None:
        obj = obj if isinstance(obj, CODE_TYPES) else type(obj)
        if not self._is_new(id(obj), obj):
            return
        if isinstance(obj, type):
            self._todo += obj.__bases__
        if isinstance(obj, BuiltinFunctionType):  # Holding `np.array` does not lead to `np.random`, as `np` would.
            self._todo += [] if obj.__module__ == "numpy" else [sys.modules.get(str(obj.__module__))]
        elif (package := package_of(obj)) in KNOWN or package.startswith("namedtuple_"):
            self.c_code = self.c_code or (package if package in C_SIMULATORS else None)
            self._note_library(obj)
        elif isinstance(obj, ModuleType) and str(vars(obj).get("__file__")).endswith(tuple(EXTENSION_SUFFIXES)):
            self.c_code = self.c_code or obj.__name__
        else:
            self.packages.add(package)
            if isinstance(obj, FunctionType):
                self._read_function(obj)
            else:
                self._namespaces.append(obj)
                self.roots.append(Namespace(obj))

    def _note_library(self, obj: Any) -> None:
        """A module may be held as if it were a generator. Anything of torch's may draw, as dropout does."""
        name = obj.__name__ if isinstance(obj, ModuleType) else ""
        self.names |= {"mj_step2"} if package_of(obj) == "dm_control" else set()  # It steps from the last contacts.
        self.rngs += [PYTHON_RNG] if name == "random" else [NUMPY_RNG] if name in ("numpy", "numpy.random") else []
        self.rngs += (
            torch_rngs() if package_of(obj) == "torch" or getattr(obj, "__name__", "") == "BaseAlgorithm" else []
        )

    def _read_function(self, function: FunctionType) -> None:
        uses, namespace = _uses_of(function.__code__), function.__globals__
        self.names |= uses.names
        self.assigned |= uses.assigned
        self._read_names |= uses.read
        self._cells += zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name in uses.imports:
            absolute = resolve_name(name, namespace.get("__package__")) if name.startswith(".") else name
            self._todo += [sys.modules.get(absolute), sys.modules.get(absolute.partition(".")[0])]
        if uses.names & {"modules", "import_module", "__import__"}:
            self._todo += [sys.modules.get(name) for name in (*sorted(uses.names), namespace.get("__name__", ""))]
        for first, *rest in uses.chains:
            if isinstance(value := namespace.get(first), ModuleType) and package_of(value) in KNOWN:
                self._follow_into_library(value, rest, uses.assigned)
                for name in uses.names if "setattr" in uses.names and not rest else ():
                    self._note(value, name)
            elif first in namespace or first in uses.assigned:
                self._note(namespace, first)
                self.roots += [value] if rest and isinstance(value, FunctionType) else []
            elif first == "globals":
                for name in [name for name in (*namespace, *uses.names) if not name.startswith("__")]:
                    self._note(namespace, name)

    def _follow_into_library(self, value: Any, names: list[str], assigned: Container[str]) -> None:
        path = [value.__name__]
        for name in names:
            if not isinstance(value, ModuleType):
                break
            if name in assigned and not isinstance(vars(value).get(name), (*CODE_TYPES, ModuleType)):
                self._note(vars(value), name)
            value = getattr(value, name, None)
            path.append(name)
        self.library_calls.add(".".join(path))
        self._note_value(value if isinstance(value, CODE_TYPES) else getattr(value, "__self__", None))
        self._todo.append(sys.modules[path[0]] if path[0].startswith(("torch", *C_SIMULATORS)) else None)

    def _members_in_use(self, owner: Any) -> list[str]:
        members = vars(owner)
        if isinstance(owner, ModuleType):
            return sorted(self.names & members.keys())
        libraries = [base for base in owner.__mro__[1:] if package_of(base) in KNOWN]

        def may_run(name: str) -> bool:
            if issubclass(owner, gym.Env) and name in _NOT_IN_AN_EPISODE:
                return name in self.names and name != "__init__"
            is_called_for_it = name.startswith("__") or any(hasattr(base, name) for base in libraries)
            return is_called_for_it or name in self.names or "getattr" in self.names

        def is_method(value: Any) -> bool:
            return hasattr(type(value), "__get__")

        # Names like `__module__` and an enum's `_member_map_` are Python's own data.
        return [
            name for name, each in members.items() if (may_run(name) if is_method(each) else name[0] + name[-1] != "__")
        ]

    def _note(self, owner: Any, name: str) -> None:
        owner = vars(owner) if isinstance(owner, ModuleType) else owner
        if name not in self._ignored and self._is_new((id(owner), name), owner):
            variable = Variable(owner, name)
            if self._note_value(variable.value) or variable.value is ABSENT or name in self.assigned:
                self.roots.append(variable)

    def _note_value(self, value: Any) -> bool:
        """Returns whether there is data in it, and not only code."""
        survey = Survey(self._catalogue, [value], self._left_out)
        self._todo += survey.objects.values()
        self.rngs += [each for each in survey.objects.values() if isinstance(each, RNG_TYPES)]
        is_code = hasattr(type(value), "__get__") or isinstance(value, CODE_TYPES)
        return not is_code or bool(survey.roles["cache"]) or any(map(_keeps_data, survey.roles["code"]))


def _keeps_data(function: Any) -> bool:
    if not isinstance(function, FunctionType) or package_of(function) in KNOWN:
        return False
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    has_closure = function.__code__.co_freevars not in ((), ("__class__",))
    return has_closure or bool(vars(function)) or not SCALARS.issuperset(map(type, defaults))
