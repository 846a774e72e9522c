"""The words after a number: those that change its value, its unit, and what it counts."""

import re
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

_FACTORS = {"dozen": 12, "hundred": 100, "thousand": 1000, "lakh": 10**5, "million": 10**6, "crore": 10**7}
_FACTORS |= {"billion": 10**9, "trillion": 10**12, "grand": 1000, "gros": 144}  # A final s is dropped.
_COUNTS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen"
_COUNTS += " seventeen eighteen nineteen twenty"
_ORDINALS = "third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
_PARTS = {word: number for number, word in enumerate(_ORDINALS.split(), 3)}
_PARTS |= {"half": 2, "halve": 2, "hundredth": 100, "thousandth": 1000, "millionth": 10**6}
# For each word, the LaTeX of what it makes of a value.
OPERATIONS = {word: rf"(%s)\times {factor}" for word, factor in _FACTORS.items()}
OPERATIONS |= {word: rf"\frac{{%s}}{{{parts}}}" for word, parts in _PARTS.items()}
OPERATIONS |= {"squared": "(%s)^2", "cubed": "(%s)^3", "factorial": "(%s)!", "pi": r"(%s)\pi", "percent": r"%s\%%"}
_SPELLINGS = {r"\bper cent\b": "percent", r"(?:degrees?|deg) (c|celsius|centigrade)\b": "degC"}
_SPELLINGS |= {r"(?:degrees?|deg) (f|fahrenheit)\b": "degF", r"\bsq\b\.?": "square", r"\ban? (?=hour|day|week)": "per "}
_MONEY = ["dollar = [dollar] = usd = buck", "cent = dollar / 100 = penny = pennies", "euro = [euro] = eur"]
_MONEY += ["sterling = [sterling] = gbp", "yen = [yen] = yuan", "kmph = kilometer / hour = kmh", "lbs = pound"]
_FILLERS = {"of", "the", "a", "in", "total", "each", "per", "unit", "square", "cubic", "long", "old"}


class Conversion(NamedTuple):
    """Brings a number into another's unit."""

    factor: Fraction = Fraction(1)
    shift: Fraction = Fraction(0)

    def of(self, latex: str) -> str:
        # A huge fraction stands for a multiple of pi. As a decimal, it is compared as one.
        factor, shift = (
            rf"\frac{{{top}}}{{{bottom}}}" if bottom < 10**30 else f"{top / bottom:.17f}"
            for top, bottom in map(Fraction.as_integer_ratio, self)
        )
        return rf"({latex}) \times {factor} + {shift}"


def apply_words(latex: str, words: str) -> tuple[str, str]:
    """Work the first words into the value, as in ``3 dozen eggs``. Returns it, and the words that are left."""
    for pattern, spelling in _SPELLINGS.items():
        words = re.sub(pattern, spelling, words, flags=re.IGNORECASE)
    while (first := (parts := words.split(maxsplit=1) or [""])[0].lower().removesuffix("s")) in OPERATIONS:
        if first in _PARTS and len(parts) > 1 and not re.match("of ", parts[1]) and parts[0].lower() == first:
            break  # "5 third graders" are five.
        latex, words = OPERATIONS[first] % latex, "".join(parts[1:])
    return latex, words


def in_figures(text: str) -> str:
    """``seven``, ``negative 5`` and ``two thirds`` begin with a number. ``one solution`` stays words."""
    counts = _COUNTS.split()
    first, _, rest = re.sub("-(?=[a-z])", " ", text.lower()).partition(" ")
    if first in ("negative", "minus") and re.fullmatch(r"[\d./]+", rest := in_figures(rest)):
        return f"-{rest}"
    is_number = first in counts and (not rest or rest.removesuffix("s") in OPERATIONS)
    return f"{counts.index(first)} {rest}".strip() if is_number else text


def in_one_unit(text: str) -> tuple[Fraction, str] | None:
    """The sum that ``5 feet 6 inches`` stands for, and its unit."""
    if not re.fullmatch(r"\d+ [a-z]+\.?(?: (?:and )?\d+(?:\.\d+)? [a-z]+\.?)+", text):
        return None
    terms = re.findall(r"([\d.]+) ([a-z]+)", text)
    total = Fraction(terms[0][0])
    for number, unit in terms[1:]:
        change = conversion(unit, terms[0][1])
        if change is None or change.shift or change.factor >= 1:
            return None
        total += Fraction(number) * change.factor
    return total, terms[0][1]


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(non_int_type=Fraction, on_redefinition="ignore")
    for definition in _MONEY:
        registry.define(definition)
    return registry


def _unit_and_rest(words: str) -> tuple[Any, list[str]]:
    """The unit that the longest start of the words names, or None."""
    parts = words.split()
    if "units" in parts:  # pint reads it as micronits.
        return None, parts
    for count in range(len(parts), 0, -1):
        # pint works powers out, so it gets none that is large.
        if re.fullmatch(r"(?:[^\W\d_]|[ /*]|\^-?\d(?= |/|$))+", start := " ".join(parts[:count])) and "**" not in start:
            for spelling in (start, start.lower()):
                try:
                    return _registry().parse_units(spelling), parts[count:]
                except Exception:  # Its parser raises errors of every kind.
                    continue
    return None, parts


def conversion(words: str, to: str) -> Conversion | None:
    """None if the two can't describe the same amount. A unit that one side leaves out is taken to be the other's."""
    if not words or not to or words == to:
        return Conversion()
    (unit, rest), (wanted, wanted_rest) = _unit_and_rest(words), _unit_and_rest(to)
    if unit is None or wanted is None:
        return Conversion() if _agree(words.split(), to.split()) else None
    if not (_agree(rest, wanted_rest) and unit.is_compatible_with(wanted)):
        return None
    zero, one = (Fraction(_registry().Quantity(Fraction(each), unit).to(wanted).magnitude) for each in (0, 1))
    return Conversion(one - zero, zero)


def _agree(first: list[str], second: list[str]) -> bool:
    """Whether one only says more than the other, as ``red apples`` does beside ``apple``."""
    one, other = ({re.sub(r"(?:ie|y|e)?s?(?:\^\d)?$", "", word.lower()) for word in each} for each in (first, second))
    fillers = {word.rstrip("e") for word in _FILLERS}
    return one - fillers <= other or other - fillers <= one
