"""A flat config in the form that TRL's own GRPO script takes."""

import dataclasses
import os
from typing import Any

from llm_ttpo.cli.options import convert_all, field_types, pick

MARK = "model_name_or_path"
_DATASET_OPTIONS = ("dataset_name", "dataset_config", "dataset_train_split", "dataset_test_split", "dataset_streaming")
_TRL_REWARDS = ("accuracy_reward", "reasoning_accuracy_reward", "think_format_reward")


def take_trl_options(values: dict[str, Any], own: set[str]) -> dict[str, Any]:
    """Remove the options that only TRL's script has, and return them with their types.

    :param own: the command's own options, which stay
    """
    from trl import ModelConfig, ScriptArguments

    hints = field_types(ModelConfig, ScriptArguments) | {"reward_model_name_or_path": str | None, "env": dict}
    if "torch_dtype" in values:
        values["dtype"] = values.pop("torch_dtype")
    taken = {name: values.pop(name) for name in list(values) if name in hints and name not in own}
    return convert_all(taken, hints, "TRL's script")


def trainer_arguments(trl_options: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Those of ``TTPOTrainer`` that TRL's options decide. ``options`` gains the model, its settings and the rewards."""
    from trl import ModelConfig, get_peft_config, get_quantization_config

    os.environ.update({name: str(value) for name, value in trl_options.get("env", {}).items()})
    model = ModelConfig(**pick(ModelConfig, trl_options))
    options.setdefault("model", model.model_name_or_path)
    loading = {"revision": model.model_revision, "attn_implementation": model.attn_implementation, "dtype": model.dtype}
    options["model_init_kwargs"] = loading | (options.get("model_init_kwargs") or {})
    judges = [trl_options["reward_model_name_or_path"]] if trl_options.get("reward_model_name_or_path") else []
    options["reward_funcs"] = judges + list(map(_reward_name, options.get("reward_funcs") or []))
    arguments = {"quantization_config": get_quantization_config(model), "peft_config": get_peft_config(model)}
    if trl_options.get("dataset_name") and not options.get("train_data"):
        arguments |= _datasets(trl_options, evaluates=options.get("eval_strategy", "no") != "no")
    return {name: value for name, value in arguments.items() if value is not None}


def _reward_name(name: str) -> str:
    if name in _TRL_REWARDS:
        return f"trl.rewards:{name}"
    is_dotted = "." in name and all(map(str.isidentifier, name.split(".")))
    return ":".join(name.rsplit(".", 1)) if is_dotted else name


def _datasets(trl_options: dict[str, Any], evaluates: bool) -> dict[str, Any]:
    """As they are, with all their columns."""
    from datasets import load_dataset
    from trl import ScriptArguments

    name, subset, train, test, streams = (
        trl_options.get(each.name, each.default)
        for wanted in _DATASET_OPTIONS
        for each in dataclasses.fields(ScriptArguments)
        if each.name == wanted
    )
    splits = load_dataset(name, name=subset, streaming=streams)
    wanted = {"train_dataset": train} | ({"eval_dataset": test} if evaluates else {})
    if missing := [split for split in wanted.values() if split not in splits]:
        raise ValueError(f"{name} has the splits {list(splits)}, and no {missing[0]!r}. Name another in the config.")
    return {argument: splits[split] for argument, split in wanted.items()}
