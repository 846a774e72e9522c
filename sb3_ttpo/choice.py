"""What ``search=`` and the search arguments mean together: in a call, in ``load``, and in a saved model."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

from typing_extensions import Self

from sb3_ttpo import zips
from sb3_ttpo.presets import DEFAULT_SEARCH, PAPER_SEARCH
from sb3_ttpo.strategies.auto import Auto
from sb3_ttpo.strategies.base import Strategy
from sb3_ttpo.strategies.explore import Explore
from sb3_ttpo.strategies.pairs import Pairs
from sb3_ttpo.strategies.retry import Retry

_Function = TypeVar("_Function", bound=Callable[..., Any])

# For each name that ``search=`` takes, where its settings differ from the default ones.
_PRESETS: Mapping[str, Mapping[str, Any]] = {
    "auto": {},
    "explore": {},
    "pairs": {},
    "peak": {},
    "paper": PAPER_SEARCH,
    "off": {"max_searches": 0},
}


def name_of(search: str | Strategy) -> str:
    """What a saved model calls a search."""
    if type(search) in (Explore, Pairs):
        return type(search).__name__.lower()
    if isinstance(search, Strategy):
        return f"{type(search).__module__}.{type(search).__qualname__}"
    if not isinstance(search, str) or search not in _PRESETS:
        raise ValueError(
            f"search={search!r} is not known. Use one of {', '.join(map(repr, _PRESETS))}, or an instance of a "
            "subclass of sb3_ttpo.Strategy."
        )
    return search


def settings_of(search: str | Strategy) -> dict[str, Any]:
    """The value of each search argument that a call with this ``search=`` does not name."""
    return {**DEFAULT_SEARCH, **_PRESETS.get(name_of(search), {})}


def fills_in_search(init: _Function) -> _Function:
    """Give an ``__init__`` all search arguments. Only here can a named argument be told from a default."""

    @functools.wraps(init)
    def filled(*args: Any, **kwargs: Any) -> None:
        search = kwargs.get("search", "peak" if kwargs.keys() & DEFAULT_SEARCH.keys() else "auto")
        init(*args, **{"search": search} | settings_of(search) | kwargs)

    return cast(_Function, filled)


def _needs_code(name: str) -> ValueError:
    return ValueError(
        f"This model was trained with the strategy {name}, whose code a saved model does not hold. To train on, pass "
        "an instance of it to load(search=...), or choose another search there."
    )


class SearchChoice:
    """The part of a model that knows which search it runs. Its ``__dict__`` holds the name, as a saved model does."""

    max_searches: int
    _strategy: Strategy | None = None
    _was_given_strategy = False

    @property
    def search(self) -> str | Strategy:
        """The name or the strategy that was given. Assigning one also resets the search arguments to its own."""
        return self._strategy if self._was_given_strategy and self._strategy is not None else vars(self)["search"]

    @search.setter
    def search(self, search: str | Strategy) -> None:
        vars(self).update(settings_of(search), search=name_of(search))
        self._was_given_strategy = isinstance(search, Strategy)
        self._strategy = search if isinstance(search, Strategy) else None

    @property
    def strategy(self) -> Strategy | None:
        """The strategy that runs, or None if search is off."""
        if not self.max_searches:
            return None
        name = vars(self)["search"]
        settings = {setting: getattr(self, setting) for setting in DEFAULT_SEARCH}  # They may change at any time.
        if name in ("peak", "paper") or (name == "auto" and settings != DEFAULT_SEARCH):
            self._strategy = retry = self._strategy if isinstance(self._strategy, Retry) else Retry(settings)
            retry.settings = settings
        elif name == "auto" and not isinstance(self._strategy, Auto):
            self._strategy = self._restored(Auto())
        elif name in ("explore", "pairs") and self._strategy is None:
            self._strategy = self._restored((Explore if name == "explore" else Pairs)(**self._saved_settings()))
        elif self._strategy is None:
            raise _needs_code(name)
        return self._strategy

    def _saved_settings(self) -> dict[str, Any]:
        settings = zips.unpack(vars(self)[zips.STATE])["settings"] if zips.STATE in vars(self) else {}
        if settings.pop("cell", False):
            raise _needs_code("Explore(cell=...)")
        return settings

    def _restored(self, strategy: Strategy) -> Strategy:
        if zips.STATE in vars(self):
            strategy.load_state_dict(zips.unpack(vars(self).pop(zips.STATE)))
        return strategy

    def _check_search(self) -> None:
        """Refuse a search argument that this search would ignore."""
        name = vars(self)["search"]
        if name in ("auto", "peak", "paper") or not self.max_searches:
            return
        for setting, usual in (settings_of(name) if name in _PRESETS else DEFAULT_SEARCH).items():
            if getattr(self, setting) != usual:
                raise ValueError(
                    f"{setting}={getattr(self, setting)!r} has no effect with search={name!r}. Use search='peak' or "
                    "search='paper' with it, or leave it out."
                )

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_strategy", "_was_given_strategy"]  # type: ignore[misc]

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save as PPO does, with the search's name and its plain data. A failure leaves an earlier file whole."""
        if self._strategy is not None and (state := self._strategy.state_dict()):
            vars(self)[zips.STATE] = zips.pack(state, type(self._strategy).__name__)
        try:
            with zips.replacing(path) as file:
                super().save(file, exclude, include)  # type: ignore[misc]
        finally:
            if self._strategy is not None:
                vars(self).pop(zips.STATE, None)

    @classmethod
    def load(cls, path: Any, *args: Any, **kwargs: Any) -> Self:
        """Load as PPO does. ``search=`` replaces the saved search, and a search argument replaces the saved value."""
        search = kwargs.pop("search", None)
        if search is not None:
            kwargs = settings_of(search) | kwargs | {"search": name_of(search)}
        model = super().load(path, *args, **kwargs)  # type: ignore[misc]
        saved = zips.saved_attributes(path)
        if isinstance(search, Strategy):
            model._strategy, model._was_given_strategy = search, True
        elif search is None and model.search == "auto":
            named = kwargs.keys() & DEFAULT_SEARCH.keys() - ({"max_searches"} if not model.max_searches else set())
            if named or ("max_searches" in saved and "search" not in saved):  # as before there was a `search`
                vars(model)["search"] = "peak"
        names = {saved.get("search"), vars(model)["search"]}
        if len(names) > 1 and names != {"auto", "explore"}:  # Those two keep the same state.
            vars(model).pop(zips.STATE, None)  # It belongs to the search that was replaced.
        elif model._strategy is not None:
            model._restored(model._strategy)
        return model
