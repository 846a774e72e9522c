"""``python -m llm_ttpo``: from the command line and a config to a command's options."""

import argparse
import dataclasses
import logging
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from llm_ttpo.cli import commands, trl_config
from llm_ttpo.cli.config_files import read_config, recipe_names
from llm_ttpo.cli.options import (
    CommonOptions,
    DataOptions,
    RunOptions,
    TrainOptions,
    convert_all,
    field_types,
    unknown_option,
)
from llm_ttpo.search.config import SearchConfig
from ttpo_core import __version__

SECTIONS = ("data", "train", "search", "evaluate")
_TRAINING_DATA = ("train_data", "max_prompt_length", "num_problems", "shuffle_seed")
_GUIDANCE = ("critic", "credit", "guidance", "baseline", "max_searches", "gae_lambda", "branch_no_later_than")
# For each command: its function, its own options, and the options that it has no use for.
COMMANDS: dict[str, tuple[Any, tuple[type, ...], tuple[str, ...]]] = {
    "prepare": (commands.prepare, (TrainOptions,), ("critic", "lora", "resume_from_checkpoint", "reward_weights")),
    "train": (commands.train, (TrainOptions,), ()),
    "search": (commands.search, (RunOptions, SearchConfig), (*_TRAINING_DATA, "results")),
    "evaluate": (commands.evaluate, (RunOptions, SearchConfig), (*_TRAINING_DATA, *_GUIDANCE)),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m llm_ttpo", description="Train a language model with tree search, and search with it."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (function, classes, unused) in COMMANDS.items():
        summary = function.__doc__
        epilog = "Every field of TTPOConfig is an option too, such as --max_steps 100." if name == "train" else None
        command = subparsers.add_parser(name, help=summary, description=summary, epilog=epilog, allow_abbrev=False)
        command.usage = f"python -m llm_ttpo {name} [--config CONFIG] [--option VALUE ...]"
        command.add_argument(
            "--config", help=f"A YAML file, or a recipe: {', '.join(recipe_names())}. Flags win over it."
        )
        command.add_argument("--traceback", action="store_true", help="Show where an error was raised.")
        for field in (field for cls in (CommonOptions, DataOptions, *classes) for field in dataclasses.fields(cls)):
            if field.name not in unused:
                default = "" if field.default is None else f" Default: {str(field.default).lower()}."
                count: dict[str, Any] = {"nargs": "?", "const": True}
                if str(field.type).startswith("list"):
                    count = {"nargs": "+", "action": "extend"}
                meaning = field.metadata["help"] + default
                command.add_argument(
                    f"--{field.name}", default=argparse.SUPPRESS, metavar="VALUE", help=meaning, **count
                )
    return parser


def read_options(argv: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command, and its options: the config's, overridden by the flags."""
    arguments, rest = build_parser().parse_known_args([_with_underscores(word) for word in argv])
    flags = vars(arguments)
    command, config_name, _ = flags.pop("command"), flags.pop("config"), flags.pop("traceback")
    _, classes, unused = COMMANDS[command]
    config = read_config(config_name) if config_name else {}
    sections = {name: config.pop(name, None) for name in SECTIONS}
    common, data, own = field_types(CommonOptions), field_types(DataOptions), field_types(*classes)
    translated: dict[str, Any] = {}
    if command == "train":
        from llm_ttpo import TTPOConfig

        flags |= _loose_flags(rest)
        own = {name: hint for name, hint in field_types(TTPOConfig).items() if name not in common} | own
        if trl_config.MARK in config or trl_config.MARK in flags:  # TRL's configs are flat.
            flags, config = config | flags, {}
            flags.setdefault("prompts_as_is", True)
            translated["trl"] = trl_config.take_trl_options(flags, {*common, *data, *own})
    elif rest:
        raise unknown_option(rest[0], [f"--{name}" for name in common | data | own if name not in unused], command)
    elif command == "prepare":  # the rest of that section is not checked here, as it would take importing torch
        own["chat_template_kwargs"], own["trust_remote_code"] = dict | None, bool
        sections["train"] = {name: value for name, value in _mapping(sections["train"]).items() if name in own}

    for name in config.keys() - common.keys():
        if name in data or name in own:
            section = "data" if name in data else command.replace("prepare", "train")
            raise ValueError(f"{config_name}: {name} is at the top level. Indent it below `{section}:`.")
        raise unknown_option(name, [*common, *SECTIONS, "extends"], f"the top level of {config_name}")
    options = convert_all(config, common, config_name) | convert_all(sections["data"], data, "the section `data`")
    for name in {"search": ["search"], "evaluate": ["search", "evaluate"]}.get(command, ["train"]):
        options |= convert_all(sections[name], own, f"the section `{name}`")
    return command, options | convert_all(flags, common | data | own, command) | translated


def _mapping(section: Any) -> dict[str, Any]:
    return section if isinstance(section, dict) else {}


def _with_underscores(word: str) -> str:
    name, equals, value = word[2:].partition("=")
    return f"--{name.replace('-', '_')}{equals}{value}" if word.startswith("--") else word


def _loose_flags(words: list[str]) -> dict[str, Any]:
    """Flags that the parser does not list, since listing TTPOConfig's would make ``--help`` import torch."""
    flags: dict[str, list[str]] = {}
    values = None
    for word in words:
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            values = flags[name] = [value] if equals else []
        elif values is None:
            raise ValueError(f"{word!r} follows no option. Write --name VALUE, such as --config {word}.")
        else:
            values.append(word)
    return {name: values[0] if len(values) == 1 else values or True for name, values in flags.items()}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. An error in the user's input takes one line."""
    argv = sys.argv[1:] if argv is None else argv
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        command, options = read_options(argv)
        COMMANDS[command][0](options)
    except KeyboardInterrupt:
        print("Interrupted. Saved rollouts and checkpoints are kept.", file=sys.stderr)
        return 130
    except Exception as error:
        if "--traceback" in argv or not _is_users(error):
            raise
        print("error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    return 0


def _is_users(error: Exception) -> bool:
    """Anything else is a fault of ours or of a library, and its traceback is needed."""
    return isinstance(error, ValueError | OSError | ImportError) or type(error).__name__ == "RewardError"
