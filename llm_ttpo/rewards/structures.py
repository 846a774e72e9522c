"""Answers of several parts: lists, tuples, ratios and named values. math-verify takes most of them for sets."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_SEPARATOR = r"[,;] ?(?:and |or )?|\\text ?\{,? ?(?:and|or) ?\}| (?:and|or) "
_NAME = r"(?:[A-Za-z]|\\[a-z]+)(?:_\{?\w\}?)?"
_VECTOR = r"\\begin\{[pb]matrix\}([^&]*?)(?:\\\\ ?)?\\end\{[pb]matrix\}"


class Structure(NamedTuple):
    kind: str
    """``"list"``, in which order does not count but repeats do; ``"tuple"``; or ``"ratio"``."""
    parts: tuple[str, ...]
    names: tuple[str, ...] | None = None
    """Of a tuple such as ``x=2, y=3``."""


def split(text: str, separator: str = _SEPARATOR) -> tuple[str, ...]:
    """At each separator outside all brackets."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"(?P<cut>{separator})|(?P<open>[(\[{{]|\\langle|\\begin)|[)\]}}]|\\rangle|\\end", text):
        if match["cut"] is None:
            depth += 1 if match["open"] else -1
            if depth < 0:
                return (text,)
        elif depth == 0:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return tuple(part for part in (*parts, text[start:].strip()) if part)


def structure_of(text: str) -> Structure | None:
    if text.count(r"\pm") == 1 and len(split(text)) == 1 and not re.search(r"[<>]|\\[lg]e|\\mp|\\\{", text):
        text = ", ".join(text.replace(r"\pm", sign) for sign in "+-")
    if re.search(r"[<>]|\\(?:[lg]eq?|neq?|[lg]t|pm|mp|in|cup)(?![a-z])|\\[lg]eqslant", text):
        return None
    if vector := re.fullmatch(_VECTOR, text):
        return Structure("tuple", split(vector[1], r"\\\\"))
    if named := re.fullmatch(rf"\(({_NAME}(?:, ?{_NAME})+)\) ?= ?\((.*)\)", text):
        names, values = split(named[1]), split(named[2])
        return _named(names, values) if len(names) == len(values) else None
    if (inner := re.fullmatch(r"(?:\(|\\langle)(.*)(?:\)|\\rangle)", text)) and len(parts := split(inner[1])) > 1:
        return Structure("tuple", parts)
    # In a list with spaces after its commas, or with only one number, a comma without a space marks thousands.
    if ", " in text or re.fullmatch(r"[^\d,]*\d{1,3}(?:,\d{3})+(?!\d)[^,]*", text):
        text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text)
    if len(parts := split(text)) == 1:
        return Structure("ratio", terms) if len(terms := split(text, ":")) > 2 else None
    assigned = [re.fullmatch(rf"({_NAME}) ?= ?([^=]+)", part) for part in parts]
    names = tuple(re.sub("[{}]", "", each[1]) for each in assigned if each)
    values = tuple(each[2] if each else part for each, part in zip(assigned, parts, strict=True))
    # x=1, x=2 and x_1=1, x_2=2 are roots, in any order.
    if len(set(names)) < 2 or all(name.startswith("x_") for name in names):
        return Structure("list", values)
    return _named(names, values) if len(set(names)) == len(parts) else None


def _named(names: Sequence[str], values: Sequence[str]) -> Structure:
    pairs = list(zip(names, values, strict=True))
    if set(names) <= set("xyz") or set(names) <= set("abcd"):  # These have an order of their own.
        pairs.sort()
    return Structure("tuple", tuple(value for _, value in pairs), tuple(name for name, _ in pairs))
