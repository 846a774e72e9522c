"""The options of the commands, and the check of a value against its option's type."""

# ruff: noqa: RUF009 (option returns a dataclass field)

import contextlib
import dataclasses
import difflib
import enum
import types
import typing
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from llm_ttpo.cli.config_files import parse_yaml
from llm_ttpo.search.config import option


@dataclass(frozen=True)
class CommonOptions:
    """The top level of a config."""

    output_dir: str | None = option(None, "The run's folder: the model, and below it prepared/ and results/.")
    reward_funcs: list[str] | None = option(
        None, "Each is module:function, file.py:function or a reward model's name. By default math_reward."
    )
    reward_weights: list[float] | None = option(None, "One weight for each reward function.")
    answer_formats: list[str] | None = option(
        None, "For math_reward, any of: boxed (the default), answer_line, hashes, tags."
    )


@dataclass(frozen=True)
class DataOptions:
    """The section ``data``."""

    train_data: list[dict[str, Any] | str] | None = option(
        None,
        "Files, patterns, folders, hub names, or mappings such as '{path: openai/gsm8k, subset: main, split: train}'.",
    )
    eval_data: list[dict[str, Any] | str] | None = option(
        None, "Benchmarks: files, folders or hub names, or mappings such as '{path: math.csv, name: MATH500}'."
    )
    max_prompt_length: int | None = option(None, "Remove training prompts of more tokens than this.")
    num_problems: int | None = option(None, "Keep this many training problems. By default all.")
    shuffle_seed: int = option(42, "The seed of the shuffle before they are taken.")
    system_prompt: str | None = option(None, "Replaces the model's own, or the built-in one. '' gives none.")
    system_prompt_file: str | None = option(None, "A file that holds the system prompt.")
    prompts_as_is: bool | None = option(
        None, "Add no instruction, and leave text as text. By default true without answers."
    )
    problem_column: list[str] | None = option(None, "The columns to join. By default problem, question or prompt.")
    answer_column: str | None = option(None, "By default answer, final_answer, solution or ground_truth.")
    keep_columns: list[str] | None = option(None, "Further columns to pass to the reward functions.")
    encoding: str | None = option(None, "The code page of files that are not Unicode, such as cp1252.")
    decimal_comma: bool | None = option(None, "Whether the answer 3,5 is 3.5 or two numbers.")
    choice_answers: str | None = option(None, "How an answer names a choice: letter, text, from_0 or from_1.")


@dataclass(frozen=True)
class TrainOptions:
    """The section ``train``, besides the fields of ``TTPOConfig``."""

    model: str | None = option(None, "The policy to start from: a folder or a hub name.")
    critic: str | None = option(None, "The critic to start from. By default a copy of the policy.")
    lora: dict[str, Any] | None = option(None, "Train adapters: arguments of peft.LoraConfig, such as '{r: 16}'.")
    resume_from_checkpoint: bool | str | None = option(None, "A checkpoint, or true for the latest, if there is one.")


@dataclass(frozen=True)
class RunOptions:
    """The sections ``search`` and ``evaluate``, besides the fields of ``SearchConfig``."""

    model: str | None = option(None, "A folder that training saved, or any policy. By default output_dir.")
    critic: str | None = option(None, "A separate critic. By default the one in the model's folder.")
    budget: int = option(8, "k: rollouts per problem, on average.")
    guidance: str = option("reward", "'reward' uses the reward functions; 'value' uses only the critic, and a vote.")
    baseline: bool = option(True, "After a search, sample independently at the same budget.")
    trees: list[int] | None = option(None, "The trees to show in HTML. By default the first 20 that were searched.")
    results: list[str] | None = option(None, "Report on these result files, and sample nothing.")


_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KIND_NAMES = {bool: "true or false", int: "an integer", float: "a number", dict: "a mapping", list: "a list"}


def field_types(*classes: Any) -> dict[str, Any]:
    """The type of each option of some dataclasses."""
    hints: dict[str, Any] = {}
    for cls in classes:
        declared = typing.get_type_hints(cls)
        hints |= {field.name: declared[field.name] for field in dataclasses.fields(cls) if field.init}
    return hints


def pick(cls: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that are options of a dataclass."""
    return {field.name: values[field.name] for field in dataclasses.fields(cls) if field.name in values}


def unknown_option(name: Any, known: Iterable[str], where: str) -> ValueError:
    close = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.7)
    remedy = f"Did you mean {close[0]}?" if close else "See --help for the options."
    return ValueError(f"{name} is not an option of {where}. {remedy}")


def convert_all(values: Any, hints: Mapping[str, Any], where: str) -> dict[str, Any]:
    if not isinstance(values, dict | None):
        raise ValueError(f"{where} is {values!r:.60}. Give its options as `name: value`, indented below it.")
    for name in values or {}:
        if name not in hints:
            raise unknown_option(name, hints, where)
    return {name: convert(name, value, hints[name]) for name, value in (values or {}).items()}


def convert(name: str, value: Any, hint: Any) -> Any:
    """A value from YAML or from the command line, as its option's type."""
    choices = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
    kinds = {_kind(choice): choice for choice in choices}
    if Any in kinds or (value is None and type(None) in kinds):
        return value
    if isinstance(value, str):
        value = _from_text(name, value, kinds)
        if value is None:
            return None
    if type(value) in kinds and not isinstance(value, list):
        return value
    if type(value) is int and float in kinds:
        return value
    if type(value) is float and int in kinds and value.is_integer():
        return int(value)
    if type(value) in (int, float) and str in kinds:
        return str(value)
    if list in kinds and value is not None:
        (item_hint,) = typing.get_args(kinds[list]) or (Any,)
        return [convert(name, item, item_hint) for item in (value if isinstance(value, list) else [value])]
    wanted = " or ".join(dict.fromkeys(_KIND_NAMES.get(kind, "text") for kind in kinds if kind is not type(None)))
    raise ValueError(f"{name}={value!r:.60} is not allowed. Give {wanted}.")


def _kind(hint: Any) -> Any:
    origin = typing.get_origin(hint) or hint
    if origin is typing.Literal or (isinstance(origin, type) and issubclass(origin, enum.Enum)):
        return str
    return {Mapping: dict, Sequence: list}.get(origin, origin)


def _from_text(name: str, text: str, kinds: Mapping[Any, Any]) -> Any:
    word = text.strip().lower()
    if type(None) in kinds and (word == "null" or (word == "none" and str not in kinds)):
        return None
    if bool in kinds and word in _FLAGS:
        return _FLAGS[word]
    if dict in kinds and word.startswith("{"):
        return parse_yaml(text, name)
    if int in kinds or float in kinds:
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(word)
    if "\b" in text:
        raise ValueError(f"{name}={text!r:.60} holds a backspace. In YAML, put '\\boxed' in single quotes.")
    return text
