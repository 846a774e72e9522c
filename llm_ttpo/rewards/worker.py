"""The process that runs math-verify. Started by path, so it imports neither this package nor the user's script.

It reads one JSON list a line: ``[latex]`` asks whether that can be read, ``[gold, answer]`` whether they are equal.
It replies with a line of ``true`` or ``false``.
"""

import contextlib
import functools
import json
import math
import os
import re
import signal
import sys
import time
import zlib
from collections.abc import Iterator
from typing import Any

DECIMAL_PLACES = 6
MAX_LEADING_ZEROS = 10_000
INEQUALITY = r"[<>]|\\(?:[lg]eq?|neq?|[lg]t|[lg]eqslant|in)(?![a-z])"
# What may be left out before an equals sign: no sum or power, but for what lies within brackets, as in f(x+1).
NAME = r"(?:[^-+^(){}]|\^ ?\{(?:-1|\\prime)\}|\{(?:[^{}]|\{[^{}]*\})*\}|(?<=[\w}'])\([^()]*\)|\([a-z, ]*\))*"
NUMBER = re.compile(r"\d+(?:\.\d+)?")


@functools.lru_cache(maxsize=4096)
def parse(latex: str) -> Any:
    """A SymPy object, or None. Only the LaTeX grammar is used: math-verify's other parser calls ``eval``."""
    import math_verify
    import sympy

    rules = math_verify.LatexNormalizationConfig(units=False, malformed_operators=True, nits=True, boxed="none")
    found = math_verify.parse(
        f"$${latex}$$",
        [math_verify.LatexExtractionConfig(normalization_config=rules, boxed_match_priority=-1)],
        fallback_mode="no_fallback",
        extraction_mode="first_match",
        parsing_timeout=None,
    )
    return found[0] if found and not found[0].has(sympy.nan, sympy.zoo) else None


def constants(expression: Any) -> Iterator[Any]:
    """The value of each largest part of an expression that is a finite number."""
    import sympy

    if isinstance(expression, sympy.Expr) and not expression.is_Matrix and expression.is_number:
        value = abs(expression.evalf(30))
        if value.is_Float:
            yield value
    else:
        for part in expression if isinstance(expression, sympy.MatrixBase) else expression.args:
            yield from constants(part)


@functools.lru_cache(maxsize=4096)
def leading_zeros(latex: str) -> int:
    """The most zeros after the decimal point in any constant."""
    import mpmath

    small = [value for value in constants(parse(latex)) if 0 < value < 1]
    return int(min(MAX_LEADING_ZEROS, max((-mpmath.log10(value) for value in small), default=0)))


@functools.lru_cache(maxsize=4096)
def sample_value(latex: str, draw: int = 0) -> Any:
    """The real value of a formula, with an arbitrary number for each variable and decimals taken as exact; or None."""
    import sympy

    formula = parse(latex)
    # math-verify has rules of its own for a lone symbol and for a percentage.
    if not isinstance(formula, sympy.Expr) or formula.is_Symbol or formula.has(sympy.UnevaluatedExpr):
        return None
    point = {s: sympy.Rational(1000 + zlib.crc32(s.name.encode(), draw) % 997, 1009) for s in formula.free_symbols}
    with sympy.evaluate(False):
        exact = formula.xreplace({part: sympy.Rational(str(part)) for part in formula.atoms(sympy.Float)})
    try:
        value = exact.evalf(50, subs=point, strict=True)
    except (sympy.PrecisionExhausted, ValueError, TypeError):  # too close to 0 to tell, or not a plain function
        return None
    return value if value.is_Float or value == 0 else None


def sides(latex: str) -> list[str]:
    """The sides of one equation, or of a chain of them. A list of equations has a single side: itself."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(r"\\begin|\\end|\\approx|\b(?:or|and)\b|(?<![<>!])=|[(\[{}\]),;]", latex):
        depth += (match[0] in ("(", "[", "{", r"\begin")) - (match[0] in (")", "]", "}", r"\end"))
        if depth == 0 and match[0] in (",", ";", "or", "and"):
            return [latex]
        if depth == 0 and match[0] in ("=", r"\approx"):
            parts.append(latex[start : match.start()].strip())
            start = match.end()
    return [*parts, latex[start:].strip()]


def equal_equations(gold: list[str], answer: list[str]) -> bool:
    """math-verify looks only at the last side of a chain, and takes two equations that it can't solve for equal."""
    answer = [answer[0], answer[-1]] if len(gold) == 2 else answer
    if len(gold) == len(answer) and all(map(equal, gold, answer)):
        return True
    if len(gold) > 2:
        return False
    # Rearranged or multiplied through, one side less the other keeps its ratio to the gold's at any point.
    gaps = [sample_value(f"{left} - ({right})", draw) for left, right in (gold, answer) for draw in (1, 2)]
    if not all(gaps) or abs(gaps[0] - gaps[1]) < abs(gaps[0]) / 10**40:
        return False
    has_decimals = any("." in side for side in (*gold, *answer))
    return bool(abs(gaps[0] * gaps[3] / (gaps[1] * gaps[2]) - 1) < 10.0 ** (-DECIMAL_PLACES if has_decimals else -40))


def differ_in_numbers_alone(gold_latex: str, answer_latex: str) -> bool:
    first, second = (list(map(float, NUMBER.findall(latex))) for latex in (gold_latex, answer_latex))
    if not re.search(r"\\text|\\mbox", gold_latex):  # Words would be read as factors, in any order.
        first, second = sorted(first), sorted(second)
    return first != second and NUMBER.sub("0", gold_latex) == NUMBER.sub("0", answer_latex)


def real_set(latex: str) -> tuple[Any, set[Any]]:
    """The numbers that intervals or inequalities in one variable stand for, or None; and that variable."""
    import sympy

    latex = re.sub(r"^\\\{ ?[a-z] ?(?:\\in ?\\mathbb ?\{R\} ?)?(?:\\mid|[|:])(.*)\\\}$", r"\1", latex.strip())
    sets, variables = [], set()
    for piece in re.split(r"\\text ?\{,? ?or ?\}|\bor\b|\\cup|\\vee|\\lor", latex):
        conditions = []
        for text in re.split(r"\\text ?\{,? ?and ?\}|\band\b|\\wedge|\\land", piece):
            part = parse(re.sub(r"^ ?[a-z] ?\\in(?![a-z])", "", text).strip(" ,"))
            if isinstance(part, sympy.logic.boolalg.Boolean) and not part.is_Symbol and len(part.free_symbols) == 1:
                variables |= part.free_symbols
                sides = part.args if isinstance(part, sympy.And) else [part]
                # Only a solved inequality is an answer. Otherwise the question itself would be one.
                if not all(any(side.is_Symbol for side in each.args) for each in sides):
                    return None, variables
                part = sympy.Intersection(*(each.doit().as_set() for each in sides))
            if not isinstance(part, sympy.Set):
                return None, variables
            conditions.append(part)
        sets.append(sympy.Intersection(*conditions))
    return sympy.Union(*sets), variables


def complex_value(formula: Any) -> complex | None:
    """Of a formula in which ``i`` is the only letter."""
    import sympy

    if not isinstance(formula, sympy.Expr) or formula.is_Matrix or {s.name for s in formula.free_symbols} - {"i"}:
        return None
    return complex(formula.subs(dict.fromkeys(formula.free_symbols, sympy.I)).evalf(30))


def equal(gold_latex: str, answer_latex: str) -> bool:
    import math_verify
    import sympy

    if gold_latex.replace(" ", "") == answer_latex.replace(" ", ""):
        return True
    if len(sides(gold_latex)) > 1 and len(sides(answer_latex)) > 1:
        return equal_equations(sides(gold_latex), sides(answer_latex))
    if len(parts := sides(gold_latex)) == 2 and r"\approx" not in gold_latex:
        # 5 is the value in x = 5, but not in x + y = 5.
        return re.fullmatch(NAME, parts[0]) is not None and equal(parts[1], answer_latex)
    gold, answer = parse(gold_latex), parse(answer_latex)
    if re.search(INEQUALITY, gold_latex + " " + answer_latex):
        (gold_set, variables), (answer_set, others) = real_set(gold_latex), real_set(answer_latex)
        if gold_set is not None and answer_set is not None:
            if len(variables | others) > 1:
                return False
            gold, answer = gold_set, answer_set
            return bool(gold == answer or math_verify.verify(gold, answer, timeout_seconds=None))
    if gold is None or answer is None:
        return False
    if any(symbol.name == "i" for each in (gold, answer) for symbol in each.free_symbols):
        first, second = complex_value(gold), complex_value(answer)
        if first is not None and second is not None and max(abs(first), abs(second)) < 1e6:
            return abs(first - second) <= abs(first) * (1e-6 if "." in gold_latex + answer_latex else 1e-14)
    zeros = max(leading_zeros(gold_latex), leading_zeros(answer_latex))
    gold_value, answer_value = sample_value(gold_latex), sample_value(answer_latex)
    if gold_value is not None and answer_value is not None:
        # Most wrong answers end here, without a symbolic simplification.
        gap, size = abs(gold_value - answer_value), max(abs(gold_value), abs(answer_value))
        has_decimals = gold.has(sympy.Float) or answer.has(sympy.Float)
        if gap > size / 10 ** (DECIMAL_PLACES - 1 if has_decimals else 40):
            return False
        if gold.is_number and answer.is_number and has_decimals:
            return bool(gap <= max(sympy.Rational(1, 2 * 10 ** (DECIMAL_PLACES + zeros)), size / 10**45))
    elif differ_in_numbers_alone(gold_latex, answer_latex) and not isinstance(
        gold, sympy.Set | sympy.Tuple | sympy.MatrixBase
    ):
        return False  # The parser skips what it does not know, and the difference may lie there.
    # math-verify's tolerances are absolute, so all small numbers would be equal to each other.
    return math_verify.verify(
        gold, answer, float_rounding=DECIMAL_PLACES + zeros, numeric_precision=15 + zeros, timeout_seconds=None
    )


def set_limit(name: str, value: int) -> None:
    """Lower a soft resource limit, where the system has it."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        limit = getattr(resource, name)
        resource.setrlimit(limit, (value, resource.getrlimit(limit)[1]))


def serve(timeout: float, memory_mb: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    replies, sys.stdout = sys.stdout, sys.stderr
    set_limit("RLIMIT_CORE", 0)
    set_limit("RLIMIT_AS", memory_mb * 2**20)
    # Parsing and simplifying import much on first use, which must not count against the first answer.
    if not equal(r"\frac{2x+2}{2}", "x+1"):
        raise RuntimeError("math-verify cannot parse LaTeX; check the version of antlr4-python3-runtime")
    print("true", file=replies, flush=True)
    # From here on nobody reads the error stream.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    for line in sys.stdin:
        # The parent kills a slow worker. Should the parent itself be killed, the kernel does it.
        set_limit("RLIMIT_CPU", math.ceil(time.process_time() + timeout) + 1)
        request = json.loads(line)
        try:
            verdict = equal(*request) if len(request) == 2 else parse(*request) is not None
        except MemoryError:
            return
        except Exception:  # SymPy raises errors of every kind on odd expressions
            verdict = False
        print(json.dumps(bool(verdict)), file=replies, flush=True)


if __name__ == "__main__":
    settings = json.loads(sys.stdin.readline())
    sys.path[:] = settings.pop("path")
    serve(**settings)
