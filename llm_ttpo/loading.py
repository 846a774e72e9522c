"""Loading a language model, for training and for search alike."""

import os
from pathlib import Path
from typing import Any

from peft import PeftConfig, PeftModel

from llm_ttpo.trl_parts import create_model_from_path

NO_CRITIC_FILE = "no_critic.json"
"""Marks a folder that was trained with ``credit="siblings"``."""


def base_of(name: str) -> str:
    """The model that a folder of adapters belongs to, or else the name itself."""
    if not Path(name, "adapter_config.json").is_file():
        return name
    return str(PeftConfig.from_pretrained(name).base_model_name_or_path)


def load_language_model(name: str, **options: Any) -> Any:
    """A model of the class that its config names, with its adapters if the folder holds some.

    :param options: for ``from_pretrained``
    """
    model = create_model_from_path(base := base_of(name), **options)
    return model if base == name else PeftModel.from_pretrained(model, name, is_trainable=True)


def trained_without_a_critic(folder: str | os.PathLike[str]) -> bool:
    return Path(folder, NO_CRITIC_FILE).is_file()
