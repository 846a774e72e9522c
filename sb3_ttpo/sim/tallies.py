"""Counters and logs outside an env that its code adds to and never reads. No step can depend on them."""

import dis
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from sb3_ttpo.sim.objects.graph import Catalogue

_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
_ONE_VALUE = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_FAST")


def names_read(ops: Sequence[dis.Instruction]) -> Iterator[str]:
    """The names that some bytecode loads, other than as in ``x += a``, ``o.x += a``, ``x[k] += a``, ``x.append(a)``."""
    kinds = [*(op.opname for op in ops), "", "", ""]
    added_to = [
        after.argval
        for op, after in pairwise(ops)
        if (op.opname.startswith("INPLACE_") or (op.opname == "BINARY_OP" and op.argrepr.endswith("=")))
        and after.opname in ("STORE_GLOBAL", "STORE_DEREF")
    ]
    for number, op in enumerate(ops):
        if op.opname == "LOAD_CONST" and isinstance(op.argval, str):
            yield op.argval
        elif op.opname in _LOADS:
            first, second, third = kinds[number + 1 : number + 4]
            if op.opname != "LOAD_ATTR" and op.argval in added_to:
                added_to.remove(op.argval)
            elif not (
                (op.opname == "LOAD_ATTR" and kinds[number - 1] in ("COPY", "DUP_TOP"))
                or (first in ("LOAD_ATTR", "LOAD_METHOD") and ops[number + 1].argval in ("append", "extend", "add"))
                or (first in _ONE_VALUE and (second in ("STORE_SUBSCR", "DUP_TOP_TWO") or second == third == "COPY"))
            ):
                yield op.argval


class Tallies:
    """:param places: variables and the cells of closures"""

    def __init__(self, catalogue: Catalogue, places: Sequence[Any] = ()) -> None:
        self._catalogue, self.places = catalogue, places

    def without_trace(self, call: Callable[..., Any], *args: Any) -> Any:
        """Make a call, and take back what it has added. Other envs may add theirs between two calls."""
        if not self.places:
            return call(*args)
        kind_of = self._catalogue.kind_of
        values = [value for place in self.places for value in kind_of(type(place)).parts(place)]  # type: ignore[union-attr]
        lengths = [(log, len(log)) for log in values if type(log) is list]
        others = [each for each in (*self.places, *values) if type(each) is not list]
        states = [(kind, each, kind.read(each)) for each in others if (kind := kind_of(type(each)))]
        try:
            return call(*args)
        finally:
            for log, length in lengths:
                del log[length:]
            for kind, each, state in states:
                if not kind.matches(each, state):
                    kind.write(each, state)
