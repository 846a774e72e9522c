r"""Rewrite an answer as people type it into LaTeX that math-verify reads correctly.

Left alone, math-verify reads ``1\,250`` as 251, ``1e-7`` as e - 7, ``2ab`` as 2 and ``yes`` as y * e * s.
"""

# ruff: noqa: RUF001 (the look-alike characters are the point)

import re
import string
import unicodedata
from dataclasses import dataclass, replace
from fractions import Fraction

from llm_ttpo.rewards.structures import Structure, structure_of
from llm_ttpo.rewards.units import apply_words, in_figures, in_one_unit

# The patterns below run in the training process, so their input must be short.
MAX_ANSWER_CHARS = 1000
MAX_WORDS = 6

_TEXT = r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox|boldsymbol)\s*\{([^{}]*)\}"
_NUMBER = r"[-+]?(?:\d[\d,]*)?\.?\d+"
_SHORT_UNITS = "m|cm|mm|km|g|kg|mg|l|ml|s|h|hrs?|ft|yd|lbs?|mph|sq|in|mi|oz|min|sec|kph|kwh?|nm|ms|hz"
_DEGREE = r"(?:\^ ?(?:\\circ|\{\\circ\})|\\degree)"
_FUNCTIONS = "sqrt|arcsin|arccos|arctan|sinh|cosh|tanh|sin|cos|tan|log|ln|exp"
# What follows a number is no unit if it offers a second answer, or may change the value.
_HEDGE = re.compile(
    r"(?i)\b(?:n?or|and|not|either|maybe|perhaps|possibly|probably|if|unless|least|most|plus|minus|zero|one|two|three"
    r"|four|five|six|seven|eight|nine|ten|negative|below|roots?|doubled|tripled|halved|twice|mod|base|than|divided"
    r"|power|wrong|incorrect|except|no)\b(?!-[a-z])|\b(?:to|times|over|by)\b(?! the (?!power)|$| ?\})|(?<![\^{-])\d"
)
_CURRENCIES = {r"\\\$|^-?\$[^$]*$": "dollar", "€": "euro", "£": "sterling", "¥": "yen"}
_LABEL = r"(?:\\(?:text|math)[a-z]*\{ ?\(?([A-J])[).] ?\}|\(([A-J])\) |([A-J])[.):] ) ?([^(,].*)"
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "⁄": "/", "°": r"^\circ ", "π": r"\pi ", "∞": r"\infty ", "×": r"\times ", "·": r"\cdot "}
    | {"÷": r"\div ", "±": r"\pm ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "∪": r"\cup ", "∅": r"\emptyset "}
    | {"’": "'", "\u200b": "", "\ufeff": "", "€": "", "£": "", "¥": ""}
)


@dataclass(frozen=True)
class Answer:
    """An answer ready to be compared.

    :param latex: the answer for math-verify; None if it is not mathematics
    :param literal: the one spelling of an integer, a time or words. Two literals are compared as text.
    :param choice: the letter of a multiple-choice answer: ``b`` in ``B`` and in ``(B) 12``
    :param qualifier: a base, or a.m. or p.m. It may be left out, but two must agree.
    :param spelling: the whole text without markup or spaces. Answers that are spelt alike are equal.
    :param unit: the words after the value, such as ``km/h north``
    :param structure: its parts, if it has several
    """

    latex: str | None
    literal: str | None = None
    choice: str | None = None
    qualifier: str | None = None
    spelling: str | None = None
    unit: str = ""
    structure: Structure | None = None


def spelling_of(text: str) -> str:
    """It takes linear time, so the text may be of any length."""
    bare = re.sub(r"\\[dt]frac", r"\\frac", _strip_markup(text)).replace(r"\mid", "|")
    bare = re.sub(r"\\([lg])eq(?:slant)?", r"\\\1e", bare)
    return re.sub(r"(?<![\d,]) | (?!\d)|(?<=,) (?!\d{3})", "", bare)  # 1 2 is not 12, and 1, 250 is not 1,250.


def read_answer(text: str | None) -> Answer | None:
    """Normalise a final answer. None if it is empty, too long, damaged or prose."""
    if text is None or len(text) > MAX_ANSWER_CHARS or re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffd]", text):
        return None
    bare = re.sub(r"^(?:\\approx|\\sim(?![a-z])|≈|(?i:about|approximately) ) ?", "", _strip_markup(_from_unicode(text)))
    bare, qualifier = _without_qualifier(bare)
    answer = _read_bare(bare)
    is_whole = answer and (answer.literal or answer.choice or in_one_unit(_unwrapped(bare)))
    structure = None if is_whole else structure_of(bare)
    if answer is None and (structure is None or _is_prose(re.sub(r"(?<=\d) [a-z]+", "", bare))):
        return None
    answer = answer or Answer(None)
    if currency := next((name for sign, name in _CURRENCIES.items() if re.search(sign, text)), None):
        answer = answer if "dollar" in answer.unit else replace(answer, unit=f"{currency} {answer.unit}".strip())
    qualifier = qualifier or answer.qualifier
    return replace(answer, qualifier=qualifier, spelling=spelling_of(text), structure=structure or answer.structure)


def with_value(letter: str, value: str) -> str:
    """The gold answer that a choice's letter and its value both match, or else the letter."""
    both = f"{letter}. {value.strip()}"
    if "\n" in both or re.fullmatch(r"\W*[^\W\d]\W*", value):  # A value that is a letter would name another choice.
        return letter
    read = read_answer(both)
    return both if read and read.choice and (read.latex or read.literal) else letter


def _without_qualifier(text: str) -> tuple[str, str | None]:
    unwrapped = re.sub(_TEXT, r"\1", text)
    if based := re.fullmatch(r"(-?\d[\dA-F.]*) ?_ ?\{? ?\(?(\d+)\)? ?\}?", unwrapped):
        return based[1], f"base {based[2]}"
    if time := re.fullmatch(r"(\d\d?(?::\d\d)?) *\(?([ap])\.? ?m\.?\)? ?", unwrapped, re.IGNORECASE):
        return time[1].removesuffix(":00"), time[2].lower() + ".m."
    return text, None


def _unwrapped(text: str) -> str:
    return " ".join(re.sub(_TEXT, r" \1 ", text).split()).rstrip(".")


def _read_bare(text: str) -> Answer | None:
    unwrapped = _unwrapped(text)
    if (figures := in_figures(unwrapped)) != unwrapped:
        return _read_bare(figures)
    if amount := in_one_unit(unwrapped):
        return Answer(rf"\frac{{{amount[0].numerator}}}{{{amount[0].denominator}}}", unit=amount[1])
    if choice := re.fullmatch(r"(?i:(?:option|choice) )?\(?([A-Za-z])\)?", unwrapped):
        return Answer(choice[1], choice[1].lower(), choice[1].lower())
    if literal := _as_literal(unwrapped):
        return Answer(None, literal)
    if labelled := re.fullmatch(_LABEL, text) or re.fullmatch(_LABEL, unwrapped):
        if re.search(r"(?:^|[ (,])[A-J](?:[.):]|$)", re.sub(_TEXT, r" \1 ", labelled[4]).rstrip()):  # a second choice
            return None
        value = read_answer(labelled[4]) or Answer(None)
        return replace(value, choice=(labelled[1] or labelled[2] or labelled[3]).lower())
    if _are_words(unwrapped, marked_as_text=re.fullmatch(_TEXT, text) is not None):
        said = re.findall(r"[^\W\d_]+", re.sub(r"solutions\b", "solution", unwrapped.casefold()))
        # One word may still be a product: mass * acceleration is "ma".
        return Answer(unwrapped if len(said) == 1 else None, " ".join(said)) if len(said) <= MAX_WORDS else None
    latex, words = _split_words(_from_plain_text(text))
    latex, unit = apply_words(_rewrite_numbers(latex), words)
    if not latex or _is_prose(latex):
        return None
    if re.search(rf"(?:{_TEXT}| [a-z]{{2,}}\)?)$", latex) and _HEDGE.search(
        re.sub(r"^.*?(?=\\text|\\m| [a-z])", "", latex)
    ):
        # math-verify would drop the words, and the second answer with them.
        is_list = re.fullmatch(r"[^a-zA-Z]+(?: (?:or|and) [^a-zA-Z]+)+", unwrapped)
        return Answer(re.sub("or|and", ",", unwrapped) if is_list else None)
    if integer := re.fullmatch(r"([-+]?)\s*(\d+)(?:\.0*)?", latex):
        literal = str(int(integer[1] + integer[2]))
        return Answer(literal, literal, unit=unit)
    is_time = re.fullmatch(r"\d\d?:[0-5]\d", latex)  # as ratios, 4:30 would equal 2:15
    return Answer(_keep_letters_apart(latex), latex.removeprefix("0") if is_time else None, unit=unit)


def _as_literal(text: str) -> str | None:
    """One spelling for answers that only look like products."""
    if re.fullmatch(r"[A-J](?:(?: ?, ?| and |, and )?[A-J])+", text):  # several choices, or an order
        return "".join(re.findall("[A-J]", text)).lower()
    if figure := re.fullmatch(r"\\(angle|triangle) ?([A-Z]{3})", text):
        return f"{figure[1]} {min(figure[2], figure[2][::-1]) if figure[1] == 'angle' else sorted(figure[2])}"
    if division := re.fullmatch(r"(\d+),? ?(?i:r|rem\.?|(?:with (?:a )?)?remainder(?: of)?) ?(\d+)", text):
        return f"{division[1]} r {division[2]}"
    return None


def _keep_letters_apart(latex: str) -> str:
    """math-verify reads M as m, E as e, and gamma as a function. Each becomes a u with a subscript of its own."""

    def rename(match: re.Match[str]) -> str:
        if match["letter"] is None:
            return match[0]
        letter, subscript = match["letter"], (match["subscript"] or "").strip("{}")
        return f" u_{{{''.join(str(ord(each) + 100) for each in letter + subscript)}}}"

    kept = r"\\(?:text[a-z]*|math(?:bb|rm|cal)|mbox|operatorname|begin|end) ?\{[^{}]*\}"
    kept += r"|\\(?!gamma)[a-zA-Z]+|_\{[^{}]*\}|_\w"
    return re.sub(rf"{kept}|(?P<letter>[A-Z]|\\gamma)(?:_(?P<subscript>\{{[^{{}}]*\}}|\w))?", rename, latex)


def _from_unicode(text: str) -> str:
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: f"^{{{power[0].translate(_SUPERSCRIPTS)}}}", text)
    text = re.sub("[¼-¾⅐-⅞]", lambda part: r"\frac{" + _nfkc(part[0]).replace("⁄", "}{") + "}", text)
    text = re.sub(r"√\s*(\d+(?:\.\d+)?|[a-zA-Z])", r"\\sqrt{\1}", _nfkc(text))
    return text.replace("√", r"\sqrt").translate(_SYMBOLS)


def _nfkc(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _strip_markup(text: str) -> str:
    """Drop maths delimiters, currency signs, spacing, emphasis and a final full stop."""
    text = re.sub(r"(?<=\d),\\! ?", ",", text)
    text = re.sub(r"\\?\$|(?<!\\)\\[()\[\]!]|\\(?:left|right)(?![a-zA-Z])\.?|\\displaystyle", "", text)
    text = re.sub(r"(?<!\\)\\[,;: ]|\\q?quad|~", " ", text).replace("{,}", ",")
    text = " ".join(text.split()).removesuffix(".").strip()
    return text[2:-2] if text.startswith("**") and text.endswith("**") else text


def _is_word(letters: str) -> bool:
    """Tell ``odd`` from products such as ``xy``, ``abc`` and ``mgh``."""
    letters = letters.lower()
    if letters in ("pi", "inf", "infinity") or not letters.isalpha():
        return False
    if letters == "no" or not letters.isascii():
        return True
    return letters not in string.ascii_lowercase and re.search("[aeiouy]", letters) is not None


def _are_words(text: str, marked_as_text: bool) -> bool:
    if not re.fullmatch(r"[^\W\d_]+(?:(?:, ?|[ '/-])[^\W\d_]+)*", text):
        return False
    if marked_as_text or text.upper() in ("N/A", "NA", "DNE"):
        return True
    parts = re.findall(r"[^\W\d_]+", text)
    if len(parts) == 1:
        return _is_word(text)
    is_formula = re.search(rf"\b(?:{_FUNCTIONS})\b", text)
    return not is_formula and any(len(part) > 2 and part != "and" and _is_word(part) for part in parts)


def _is_prose(latex: str) -> bool:
    """Whether words remain outside LaTeX commands. They would be parsed as long products."""
    bare = re.sub(rf"{_TEXT}|\\(?:begin|end|operatorname)\{{\w*\}}|\\[a-zA-Z]+|_\{{\w*\}}", " ", latex)
    return sum(_is_word(word) and word != "and" for word in re.findall(r"[^\W\d_]{3,}", bare)) >= 2


def _from_plain_text(text: str) -> str:
    """Read ``2*pi``, ``sqrt(2)`` and ``x**10`` as their LaTeX."""
    text = re.sub(r"\b(?:np|math)\.", "", text).replace("**", "^")
    text = re.sub(rf"(?<![a-zA-Z\\{{])(pi(?![a-zA-Z])|(?:{_FUNCTIONS})(?=[( ]))", r"\\\1", text)
    text = re.sub(r"\\sqrt ?\(((?:[^()]|\([^()]*\))*)\)", r"\\sqrt{\1}", text)
    text = re.sub(r"(?<![a-zA-Z\\])inf(?:inity)?(?![a-zA-Z])", r"\\infty", text, flags=re.IGNORECASE)
    text = re.sub(r"\\varnothing|^\\\{ ?\\\}$", r"\\emptyset", text)
    text = re.sub(r"^(\d+) ?\^?\{?(?:\\(?:text|mathrm) ?\{)?(?:st|nd|rd|th)\}*(?![a-z])", r"\1", text)
    return re.sub(r"\^ ?(-\d+)", r"^{\1}", text)


def _split_words(text: str) -> tuple[str, str]:
    """The value, and the words after it. math-verify's own rule would drop them, and the variables of ``2ab`` too."""
    text = re.sub(r"(\\(?:text|mathrm) ?\{[^{}]*\^)\{(-?\d)\}", r"\1\2", text)
    text = re.sub(rf"^({_NUMBER})(?: ?([cmk]m|kg|m[lL]|ft|mph)| ([kM]?[JNWVL]|k?Pa))$", r"\1\\text{\2\3}", text)
    # \textbf{5} and \mathrm{e} are mathematics in another font.
    text = re.sub(_TEXT, lambda m: m[0] if re.match(r"(?![ei]$)\s*[(/]?[^\W\d_]", m[1]) else m[1], text)
    if len(re.findall(_DEGREE, text)) == 1:
        text = re.sub(rf" ?{_DEGREE} ?(?:([CF])|\\[a-z]+ ?\{{ ?([CF])\}})?$", r"\\text{degree \1\2}", text)
    marked = rf"(?<=[\w}})\]!%]) ?(?:{_TEXT}(?:\^(?:\d|\{{-?\d\}}))? ?(?:(?:/|\\cdot) ?)?)+$"
    found = re.search(marked, text)
    if found is None:
        found = re.search(r"(?<=[\d}]) \(?([a-zA-Z]+)(?:[ /-][a-zA-Z]+|\^\{?-?\d\}?|\.)*\)?$", text)
        if not (found and (re.fullmatch(_SHORT_UNITS, found[1].lower()) or (len(found[1]) > 2 and _is_word(found[1])))):
            return text.strip(), ""
        if len(found[1]) == 1 and not re.fullmatch(rf"{_NUMBER}(?:/\d+)?", text[: found.start()]):
            return text.strip(), ""  # After a formula, one letter is a variable.
    words = re.sub(r"\\cdot", " ", re.sub(_TEXT, r" \1", found[0]))
    words = " ".join(re.sub(r" ?([/^]) ?", r"\1", re.sub(r"[{}()]|\.(?= |$)", "", words)).split())
    return (text.strip(), "") if _HEDGE.search(words) else (text[: found.start()].strip(), words)


def _rewrite_numbers(text: str) -> str:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+|(?: \d{3})+)(?:\.\d+)?", text):
        return re.sub("[, ]", "", text)
    if re.fullmatch(r"\d+(?: \d+)+", text):  # would be read as a sum
        return text.replace(" ", ", ")
    text = re.sub(r"(?<![\d.])(\d{1,3})((?: \d{3})+)(?!\d)", lambda m: m[1] + m[2].replace(" ", ""), text)
    text = re.sub(r"^(-?\d+) (\d+)/(\d+)$", r"\1\\frac{\2}{\3}", text)
    text = re.sub(r"(?<![\w.])(\d+(?:\.\d+)?)[eE]\+?(-?\d+)(?![\w.])", _scientific, text)
    return re.sub(r"(?<!\d)(\d*)\.(\d*)\\(?:overline|bar)\{(\d+)\}", _repeating_decimal, text)


def _scientific(number: re.Match[str]) -> str:
    return rf"{number[1]}\times 10^{{{int(number[2])}}}"


def _repeating_decimal(number: re.Match[str]) -> str:
    whole, fixed, period = number.groups()
    value = (int(whole + fixed or 0) + Fraction(int(period), 10 ** len(period) - 1)) / 10 ** len(fixed)
    return rf"\frac{{{value.numerator}}}{{{value.denominator}}}"
