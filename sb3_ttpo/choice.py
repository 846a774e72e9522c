"""What ``search=`` and the search arguments mean together: in a call, in ``load``, and in a saved model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from sb3_ttpo.presets import DEFAULT_SEARCH, PAPER_SEARCH, PEAK_SEARCH
from sb3_ttpo.strategies.auto import Auto
from sb3_ttpo.strategies.base import Strategy
from sb3_ttpo.strategies.explore import Explore
from sb3_ttpo.strategies.pairs import Pairs
from sb3_ttpo.strategies.retry import Retry

_Function = TypeVar("_Function", bound=Callable[..., Any])

NAMES = ("auto", "paper", "explore", "pairs", "peak", "off")
TAKE_SETTINGS = ("auto", "paper", "peak")
ZIP_FORMAT = 3


def name_of(search: str | Strategy) -> str:
    """What a saved model calls a search."""
    if type(search) in (Explore, Pairs):
        return type(search).__name__.lower()
    if isinstance(search, Strategy):
        return f"{type(search).__module__}.{type(search).__qualname__}"
    if not isinstance(search, str) or search not in NAMES:
        raise ValueError(
            f"search={search!r} is not known. Use one of {', '.join(map(repr, NAMES))}, or an instance of a "
            "subclass of sb3_ttpo.Strategy."
        )
    return search


def settings_of(name: str) -> dict[str, Any]:
    """The value of each search argument that a call with this search does not name."""
    return dict(PEAK_SEARCH if name == "peak" else DEFAULT_SEARCH) | ({"max_searches": 0} if name == "off" else {})


def _with_search(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Whoever spells out all of the paper's settings means that search, and no other in its place."""
    return ({"search": "paper"} if arguments.keys() >= PAPER_SEARCH.keys() else {}) | dict(arguments)


def fills_in_search(init: _Function) -> _Function:
    """Give an ``__init__`` all search arguments. Only here can a named argument be told from a default."""

    @functools.wraps(init)
    def filled(*args: Any, **kwargs: Any) -> None:
        kwargs = {"search": "auto"} | _with_search(kwargs)
        init(*args, **settings_of(name_of(kwargs["search"])) | kwargs)

    return cast(_Function, filled)


def arguments_for_load(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """What to set on a loaded model: the caller's arguments, over whatever an earlier format needs.

    :param saved: the zip's attributes
    """
    arguments = _with_search(given)
    if "search" in arguments:
        name = name_of(arguments["search"])
        return settings_of(name) | arguments | {"search": name}
    if "zip_format" in saved or "max_searches" not in saved:
        return arguments
    # Before format 3 every search stored the peak search's settings, and "auto" with any others was that search.
    name, stored = saved.get("search", "peak"), {key: saved.get(key, usual) for key, usual in PEAK_SEARCH.items()}
    is_off = {} if stored["max_searches"] else {"max_searches": 0}
    if name == "peak" or (name == "auto" and stored != {**PEAK_SEARCH, **is_off}):
        return stored | {"search": "peak"} | arguments
    return arguments if name == "paper" else settings_of(name) | is_off | arguments


def check_settings(name: str, settings: Mapping[str, Any]) -> None:
    """Refuse a search argument that this search would ignore."""
    for setting, usual in settings_of(name).items() if name not in TAKE_SETTINGS and settings["max_searches"] else ():
        if settings[setting] != usual:
            raise ValueError(
                f"{setting}={settings[setting]!r} has no effect with search={name!r}. Use it with search='auto', "
                "'paper' or 'peak', or leave it out."
            )


def build_strategy(name: str, settings: Mapping[str, Any], state: dict[str, Any] | None) -> Strategy:
    """:param state: what a saved model holds of it"""
    own = dict(state["settings"]) if state and name in ("explore", "pairs") else {}
    if name not in NAMES or own.pop("cell", False):
        raise ValueError(
            f"This model was trained with the strategy {'Explore(cell=...)' if name in NAMES else name}, whose code a "
            "saved model does not hold. To train on, pass an instance of it to load(search=...), or choose another "
            "search there."
        )
    if name in TAKE_SETTINGS:
        return Auto(settings) if name == "auto" else Retry(settings)
    return Explore(**own) if name == "explore" else Pairs(**own)
