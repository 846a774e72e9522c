"""YAML configs: the user's own, and the recipes that ship with the package."""

import re
from pathlib import Path
from typing import Any

import yaml

from llm_ttpo.data.limits import MAX_CONFIG_BYTES, MAX_CONFIG_VALUES, check_shape, too_deep
from llm_ttpo.data.text import read_lines

RECIPES = Path(__file__).parents[1] / "recipes"


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, of which PyYAML would silently keep the last."""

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
        check_shape(yaml.compose(text, _Loader), name, MAX_CONFIG_VALUES)
        return yaml.load(text, _Loader)
    except RecursionError:
        raise too_deep(name) from None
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
    config = parse_yaml("".join(read_lines(path)), name)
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
