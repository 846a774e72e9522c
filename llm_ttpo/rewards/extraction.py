"""Find the final answer in a response or in a stored gold answer. Everything here takes linear time."""

import ast
import json
import math
import numbers
import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

_BRACE_OR_ESCAPE = re.compile(r"\\.|[{}]", re.DOTALL)
_BOX = re.compile(r"\\boxed(?![a-zA-Z])\s*")
_BOX_OR_FRAME = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
_ONLY_A_CONJUNCTION = re.compile(
    r"(?:[\s$*,;]|\\[()\[\] ,;]|\\q?quad|\\text\{|[{}]|\b(?:and|or)\b)*(?:[a-zA-Z](?:_\{?\w\}?)? ?=\s*)?"
)
# In a worked solution, these lead from one box to another that replaces it.
_CONCLUSION = re.compile(r"(?i)\b(?:so|hence|thus|therefore|wrong|instead|finally|final|answer)\b|^\W*(?:=|\\approx)")
MAX_BOXES, MAX_GAP = 20, 2000
_UNBRACED_ARGUMENT = re.compile(r"[^\s${}]+")
_ANSWER_PHRASE = re.compile(r"\banswer(?: is:?|:)", re.IGNORECASE)
# What is left of \boxed, \frac, \text and \times when JSON or Python took the backslash for an escape.
LOST_BACKSLASH = re.compile("\x08oxed|\x0crac|\text\\{|\times")

# Beside "boxed": how a response marks its answer, and how a prompt asks for that.
_MARKS = {
    "answer_line": r"(?im)^[ *#]{0,8}(?:final )?answer\*{0,2}:\*{0,2}(.*)$",
    "hashes": r"(?m)####(?!#)(.*)$",
    "tags": r"<answer>((?:[^<]|<(?!/?answer>)){0,2000})</answer>",
}
_REQUESTS = {
    "boxed": r"\\boxed",
    "answer_line": r"(?i:form|format|line|write|with|after)\b[^\n]{0,40}Answer:",
    "hashes": r"[\"'`]####|(?i:after|with|form|format)\b[^\n]{0,20}####",
    "tags": r"<answer>",
}
FORMATS = tuple(_REQUESTS)


def closing_brace(text: str, opening: int) -> int | None:
    """Position of the brace that closes the one at ``opening``, or None if it is never closed."""
    depth = 0
    for match in _BRACE_OR_ESCAPE.finditer(text, opening):
        depth += {"{": 1, "}": -1}.get(match.group(), 0)
        if depth == 0:
            return match.start()
    return None


def last_boxed(text: str) -> str | None:
    r"""The content of the last ``\boxed{}`` after any thinking. None if there is none, or it is empty or unclosed.

    Boxes that only a comma, "and" or "or" sets apart are one list.
    """
    return _last_boxes(_BOX, _without_thinking(text), _ONLY_A_CONJUNCTION.fullmatch)


def _without_thinking(text: str) -> str:
    return text.rpartition("</think>")[2].partition("<think>")[0]


def final_answer(text: str, formats: Iterable[str]) -> str | None:
    """The answer that a response marks last, in any of these `FORMATS`."""
    text, found = _without_thinking(text), []
    for name in formats:
        for match in _BOX.finditer(text) if name == "boxed" else re.finditer(_MARKS[name], text):
            found.append((match.start(), None if name == "boxed" else match[1]))
    if not found:
        return None
    marked = max(found, key=lambda each: each[0])[1]
    return last_boxed(text) if marked is None else last_boxed(marked) or marked.strip() or None


def requested_formats(prompt: Any) -> set[str]:
    """Those that a prompt, as text or messages, seems to ask for."""
    text = prompt if isinstance(prompt, str) else "\n".join(map(message_text, prompt))
    return {name for name, request in _REQUESTS.items() if re.search(request, text)}


def parse_literal(text: str) -> Any:
    """A list or dict that was stored as JSON, or as pandas prints one. None if it is neither. No code is run."""
    # NumPy prints no comma between the items of an array.
    for parse in (json.loads, lambda each: ast.literal_eval(re.sub(r"\}\n \{", "}, {", each))):
        try:
            return parse(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return None


def unlisted(value: Any) -> Any:
    """``'["5"]'`` is a list of answers. ``'[1, 2]'`` may be an interval, and stays text."""
    items = parse_literal(value.strip()) if isinstance(value, str) and re.match(r"\s*\[\s*[\"']", value) else None
    return items if isinstance(items, list) and all(isinstance(item, str) for item in items) else value


def _last_boxes(command: re.Pattern[str], text: str, joins: Callable[[str], object]) -> str | None:
    """:param joins: whether the text between two boxes makes them parts of one answer"""
    found, limit = list[str](), len(text)
    for box in reversed(deque(command.finditer(text), MAX_BOXES)):
        if text.startswith("{", start := box.end()):
            end = closing_brace(text[:limit], start)
            content, end = ("", 0) if end is None else (text[start + 1 : end].strip(), end + 1)
        else:
            argument = _UNBRACED_ARGUMENT.match(text, start)
            content, end = (argument[0], argument.end()) if argument else ("", 0)
        if not content or (found and not (limit - end < MAX_GAP and joins(text[end:limit]))):
            break
        found, limit = [content, *found], box.start()
    return ", ".join(dict.fromkeys(found)) or None


def message_text(message: Mapping[str, Any]) -> str:
    """The text of a chat message, whose content is a string or a list of typed parts."""
    content = message.get("content") or ""
    return content if isinstance(content, str) else "".join(part.get("text") or "" for part in content)


def completion_text(completion: Any) -> str:
    """The text of a plain completion, or of the last assistant message of a conversational one."""
    if isinstance(completion, str):
        return completion
    if isinstance(completion, list | tuple) and all(isinstance(message, Mapping) for message in completion):
        replies = [message for message in completion if message.get("role", "assistant") == "assistant"]
        return message_text(replies[-1]) if replies else ""
    raise TypeError(f"A completion must be a string or a list of chat messages, got {completion!r:.80}.")


def stored_text(value: Any) -> str | None:
    """A stored answer of any type as text. None if it is missing or is not an answer."""
    if hasattr(value, "tolist"):  # NumPy and torch values
        value = value.tolist()
    if isinstance(value, str):
        return value if value.strip() else None
    if isinstance(value, float):
        return None if math.isnan(value) else repr(value)
    if isinstance(value, numbers.Number):
        return str(value)
    if isinstance(value, list | tuple):
        items = [text for item in value if (text := stored_text(item)) is not None]
        if not items or len(items) < len(value):
            return None
        return items[0] if len(items) == 1 else f"({', '.join(items)})"
    return None


def gold_answer(value: Any) -> str | None:
    """The final answer within a gold answer, which may be a whole worked solution."""
    text = stored_text(unlisted(value))
    if text is None or LOST_BACKSLASH.search(text):
        return None
    last_line = text.strip().splitlines()[-1]
    if _BOX_OR_FRAME.search(text):
        return _last_boxes(_BOX_OR_FRAME, text, lambda gap: not _CONCLUSION.search(gap))
    if "####" in last_line:
        return last_line.rpartition("####")[2].strip() or None
    return (_ANSWER_PHRASE.split(last_line)[-1] if _ANSWER_PHRASE.search(last_line) else text).strip() or None
