"""YAML configs: the user's own, and the recipes that ship with the package."""

import re
from pathlib import Path
from typing import Any

import yaml

from llm_ttpo.data.limits import MAX_CONFIG_BYTES, MAX_CONFIG_VALUES, MAX_NESTING, too_deep
from llm_ttpo.data.text import read_text

RECIPES = Path(__file__).parents[1] / "recipes"


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, of which PyYAML would silently keep the last, and configs past the limits."""

    def __init__(self, text: str, name: str):
        super().__init__(text)
        self.name, self._depth, self._values = name, 0, 0
        self._sizes: dict[str, int] = {}  # of each anchor, with its aliases written out

    def compose_node(self, parent: Any, index: Any) -> Any:
        event, before = self.peek_event(), self._values
        is_alias = isinstance(event, yaml.AliasEvent)
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise too_deep(self.name)
        node = super().compose_node(parent, index)
        self._depth -= 1
        # An anchor that has no size yet holds its own alias, and so has no end.
        self._values += self._sizes.get(event.anchor, MAX_CONFIG_VALUES) if is_alias else 1
        if event.anchor is not None and not is_alias:
            self._sizes[event.anchor] = self._values - before
        if self._values > MAX_CONFIG_VALUES:
            raise ValueError(
                f"{self.name} holds over {MAX_CONFIG_VALUES:,} values, counting aliases. Put data in data files."
            )
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is set twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


# YAML 1.1 takes 1e-6 for text, 010 for 8, 1:30 for 90, `no` for False and 2025-01-01 for a date. Use 1.2's rules.
_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": "|~|null|Null|NULL",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(?:0|[1-9][0-9_]*)",
    "float": r"[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def parse_yaml(text: str, name: str) -> Any:
    try:
        return _Loader(text, name).get_single_data()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = "Indent with spaces, and put text that has a colon or a backslash in single quotes."
        if "set twice" in str(error.problem):
            remedy = "Keep one."
        elif "\xa0" in text:
            remedy = "Replace the file's no-break spaces with plain ones."
        raise ValueError(f"{name}, line {line}: {error.problem}. {remedy}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is not valid YAML: {error}") from None


def recipe_names() -> list[str]:
    return sorted(path.stem for path in RECIPES.glob("*.yaml"))


def read_config(name: str, folder: Path = Path(), parents: tuple[Path, ...] = ()) -> dict[str, Any]:
    """A config laid over the one that it ``extends``.

    :param name: a path from ``folder``, or the name of a recipe
    """
    candidates = [folder / Path(name).expanduser(), RECIPES / f"{name.lower().removesuffix('.yaml')}.yaml"]
    path = next((path.resolve() for path in candidates if path.is_file() and path.resolve() not in parents), None)
    if path is None and any(path.is_file() for path in candidates):
        raise ValueError(f"{name} extends itself, by way of {parents[-1].name}. Remove one `extends`.")
    if path is None:
        raise FileNotFoundError(f"The config {name} does not exist. Give a file or one of {', '.join(recipe_names())}.")
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise ValueError(f"The config {name} is over {MAX_CONFIG_BYTES >> 20} MiB. Check that it is the right file.")
    config = parse_yaml(read_text(path), name)
    if not isinstance(config, dict):
        raise ValueError(f"{name} holds {config!r:.40}, not options. Write each as `name: value`.")
    base = config.pop("extends", None)
    return config if base is None else merge(read_config(str(base), path.parent, (*parents, path)), config)


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Sections are merged option by option. An option's value is replaced whole."""
    merged = dict(base)
    for name, value in changes.items():
        is_section = isinstance(base.get(name), dict) and isinstance(value, dict | None)
        merged[name] = base[name] | (value or {}) if is_section else value
    return merged
