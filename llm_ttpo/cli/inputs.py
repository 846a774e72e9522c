"""What options stand for: sources, the system prompt and reward functions."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

from llm_ttpo.cli.options import DataOptions, convert_all, field_types, pick
from llm_ttpo.data import Source
from llm_ttpo.data.loading import Problem, read_problems
from llm_ttpo.data.text import read_lines
from llm_ttpo.rewards import MathVerifier, math_reward


def required(value: Any, name: str, what: str) -> Any:
    if not value:
        raise ValueError(f"{name} is not set. Give {what} with --{name}, or in the config.")
    return value


def sources(entries: list[Any] | None, data: DataOptions) -> list[Source]:
    """An entry's own options win over those given for all files."""
    shared = {name: value for name, value in pick(Source, vars(data)).items() if value is not None}
    found = []
    for entry in entries or []:
        own = convert_all({"path": entry} if isinstance(entry, str) else entry, field_types(Source), "a data source")
        if "path" not in own:
            raise ValueError(f"The data source {entry} has no path. Add `path: FILE`.")
        found.append(Source(**shared | own))
    return found


def benchmarks(data: DataOptions) -> list[Source]:
    found = sources(data.eval_data, data)
    names = [source.benchmark for source in found]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"Two benchmarks would be named {repeated[0]!r} and scored as one. "
            "Name them, as in '{path: FILE, name: NAME}'."
        )
    return found


def eval_problems(data: DataOptions, needs_answers: bool, is_maths: bool = True) -> list[Problem]:
    """Problems without an answer are kept, so that every command runs on the same ones and the table counts them."""
    problems = []
    for source in benchmarks(data):
        found, _ = read_problems(source, system_prompt(data), require_answers=False, as_is=bool(data.prompts_as_is))
        if data.prompts_as_is is None and not is_maths and all(problem["solution"] is None for problem in found):
            found, _ = read_problems(source, system_prompt(data), require_answers=False, as_is=True)
        if needs_answers and all(problem["solution"] is None for problem in found):
            raise ValueError(
                f"{source.path} has no gold answers in a column named {' or '.join(source.answer_names)}. "
                "Set answer_column, or use `search --guidance value`, which needs none."
            )
        problems += found
    return problems


def system_prompt(data: DataOptions) -> str | None:
    if data.system_prompt_file is None:
        return data.system_prompt
    if data.system_prompt is not None:
        raise ValueError("Both system_prompt and system_prompt_file are set. Keep one.")
    return "".join(read_lines(data.system_prompt_file)).strip()


def reward_functions(names: list[str] | None, answer_formats: list[str] | None = None) -> list[Any] | None:
    """None stands for ``math_reward`` as it is."""
    if not answer_formats:
        return [_reward_function(name) for name in names] if names else None
    if "math_reward" not in (names := names or ["math_reward"]):
        raise ValueError(f"answer_formats={answer_formats} has no effect without math_reward. Remove it.")
    return [MathVerifier(formats=answer_formats) if name == "math_reward" else _reward_function(name) for name in names]


def _reward_function(name: str) -> Any:
    if name == "math_reward":
        return math_reward
    if name.endswith(".py"):
        raise ValueError(f"The reward {name} names no function. Write {name}:FUNCTION.")
    if ":" not in name or Path(name).is_dir():
        return name  # a reward model
    home, _, function = name.rpartition(":")
    sys.path.append(str(Path.cwd()))
    module = _import_file(Path(home)) if home.endswith(".py") else importlib.import_module(home)
    if not callable(getattr(module, function, None)):
        raise ValueError(f"{home} has no function named {function!r}. Correct reward_funcs.")
    return getattr(module, function)


def _import_file(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(f"llm_ttpo_reward_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"The reward file {path} does not exist. Correct reward_funcs.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
