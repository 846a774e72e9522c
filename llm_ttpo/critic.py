"""The critic: a causal transformer with one output per position."""

import copy
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from peft import (
    PeftConfig,
    PeftModel,
    get_peft_model,
    get_peft_model_state_dict,
    load_peft_weights,
    set_peft_model_state_dict,
)
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MASKED_LM_MAPPING,
    MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING,
    MODEL_MAPPING,
    AutoConfig,
)
from transformers.modeling_layers import GenericForTokenClassification
from transformers.utils import logging
from typing_extensions import Self

from llm_ttpo.batching import Batch, Row, as_tree, collate, group_rows
from llm_ttpo.formats import read_versioned, write_versioned
from llm_ttpo.loading import load_language_model
from llm_ttpo.modules import disable_dropout, has_adapters, plain_copy, without_adapters

FOLDER = "critic"
"""Where a trainer's checkpoint keeps its critic."""
SETTINGS_FILE = "critic.json"
# One level down, because Trainer loads any adapter in a checkpoint's direct subfolder into the policy.
WEIGHTS_FOLDER = "model"
SIGMOID_MARGIN = 0.02  # Nearer to 0 or 1, a sigmoid would hardly learn.
_QUANTISATION = {"is_loaded_in_4bit", "is_loaded_in_8bit", "is_quantized", "quantization_method", "hf_quantizer"}


class Critic:
    """Estimates the final reward from every prefix of a response.

    :param model: a causal ``...ForTokenClassification`` model with one label, with or without PEFT adapters
    :param sigmoid: squash the output into (0, 1), for rewards in that range
    """

    def __init__(self, model: Any, sigmoid: bool = False):
        config = model.config
        if not type(without_adapters(model)).__name__.endswith("ForTokenClassification") or config.num_labels != 1:
            raise ValueError(
                f"A {type(model).__name__} with {config.num_labels} labels can't be the critic. Give a model from "
                "AutoModelForTokenClassification with num_labels=1, or the name or folder of a language model."
            )
        _check_causal(config)
        disable_dropout(model)
        self.model = model
        self.sigmoid = sigmoid
        self.offset = 0.0
        """It is added to the model's output, before any sigmoid."""
        self.is_new = False
        """Whether it has a head of zeros, and has seen no reward yet. The trainer sets it."""

    def has_blank_head(self) -> bool:
        heads = _heads(without_adapters(self.model)).values()
        return not (self.offset or any(each.any() for head in heads for each in head.parameters()))

    def start_at(self, value: float) -> float:
        """Make a new critic expect this reward everywhere. Returns what it then expects."""
        if self.sigmoid:
            value = min(max(value, SIGMOID_MARGIN), 1 - SIGMOID_MARGIN)
        self.offset, self.is_new = math.log(value / (1 - value)) if self.sigmoid else value, False
        return value

    @classmethod
    def from_policy(cls, policy: Any, sigmoid: bool = False) -> Self:
        """A copy of the policy's transformer under a new head of zeros. A policy with adapters gives one with them."""
        if has_adapters(policy):
            critic = cls.from_policy(plain_copy(policy).unload(), sigmoid)
            critic.add_adapters(policy.active_peft_config)
            adapters = get_peft_model_state_dict(
                policy, adapter_name=policy.active_adapter, save_embedding_layers=False
            )
            set_peft_model_state_dict(critic.model, get_peft_model_state_dict(critic.model) | adapters)
            return critic
        backbone = copy.deepcopy(
            policy.get_decoder() if _only_its_decoder_is_causal(policy.config) else policy.base_model
        )
        backbone.config.num_labels, backbone.config.name_or_path = 1, policy.config.name_or_path
        with torch.device("meta"):
            model = _critic_class(backbone.config)(backbone.config)
        setattr(model, model.base_model_prefix, backbone)
        for head in _heads(model).values():
            head.to_empty(device=backbone.device).to(backbone.dtype)
        _zero_heads(model)
        for name in _QUANTISATION & vars(policy).keys():  # PEFT reads these to choose its layers.
            setattr(model, name, getattr(policy, name))
        for parameter in model.parameters():
            parameter.requires_grad_(parameter.is_floating_point())
        return cls(model, sigmoid)

    @classmethod
    def load(
        cls, name_or_path: str | os.PathLike[str], sigmoid: bool | None = None, new_head: bool = False, **kwargs: Any
    ) -> Self:
        """Load a trainer's checkpoint or ``save_model`` folder, a ``Critic.save`` folder, or a transformers model.

        :param sigmoid: by default as saved, and False for a plain transformers model
        :param new_head: accept a language model with no value head, and give it one of zeros
        :param kwargs: for ``from_pretrained``, such as ``dtype``
        """
        source, saved = str(name_or_path), dict[str, Any]()
        if (folder := saved_critic_folder(source)) is not None:
            saved = read_versioned(folder / SETTINGS_FILE)
            if sigmoid not in (None, saved["sigmoid"]):
                raise ValueError(
                    f"The critic in {folder} was trained with sigmoid={saved['sigmoid']}, and its values would be "
                    f"wrong with sigmoid={sigmoid}. Use the setting that it was trained with."
                )
            source, sigmoid = str(folder / WEIGHTS_FOLDER), saved["sigmoid"]
        has_own_adapters = (Path(source) / "adapter_config.json").is_file()
        model = _load_with_adapters(source, kwargs) if has_own_adapters else _load_model(source, new_head, kwargs)
        critic = cls(model, bool(sigmoid))
        critic.offset = saved.get("offset", 0.0)
        return critic

    def add_adapters(self, peft_config: PeftConfig) -> None:
        """Freeze the transformer, and train adapters like the policy's and the head instead."""
        config: Any = copy.deepcopy(peft_config)
        config.task_type, config.inference_mode = "TOKEN_CLS", False
        config.base_model_name_or_path = None
        kept = [name for name in getattr(config, "modules_to_save", None) or [] if name != "lm_head"]
        config.modules_to_save = [*kept, *_heads(self.model)]
        self.model = get_peft_model(self.model, config)
        disable_dropout(self.model)

    def train_in_float32(self) -> None:
        """In half precision, most of its small updates would be rounded away. Frozen weights stay as they are."""
        for parameter in self.model.parameters():
            if parameter.requires_grad:
                parameter.data = parameter.data.float()
        if any(parameter.dtype != torch.float32 for parameter in self.model.parameters()):
            heads = _heads(without_adapters(self.model)).values()
            for layer in (each for head in heads for each in head.modules() if isinstance(each, torch.nn.Linear)):
                layer.register_forward_pre_hook(_cast_input)

    def save(self, folder: str | os.PathLike[str], state_dict: Mapping[str, torch.Tensor] | None = None) -> None:
        """Write what ``load`` reads. ``state_dict`` is for weights that were gathered from several ranks."""
        self.model.save_pretrained(Path(folder) / WEIGHTS_FOLDER, state_dict=state_dict)
        write_versioned(Path(folder) / SETTINGS_FILE, {"sigmoid": self.sigmoid, "offset": self.offset})

    def restore(self, checkpoint: str | os.PathLike[str]) -> None:
        """Take the weights of a saved critic of the same shape, in place."""
        if (folder := saved_critic_folder(checkpoint)) is None:
            raise ValueError(f"{checkpoint} holds no critic. Give a checkpoint that TTPOTrainer wrote.")
        self.offset, self.is_new = read_versioned(folder / SETTINGS_FILE).get("offset", 0.0), False
        if has_adapters(self.model):
            set_peft_model_state_dict(self.model, load_peft_weights(str(folder / WEIGHTS_FOLDER), device="cpu"))
        else:
            saved = type(self.model).from_pretrained(folder / WEIGHTS_FOLDER, config=self.model.config, dtype="auto")
            self.model.load_state_dict(saved.state_dict())

    def forward(self, batch: Batch, wrapped: Any = None) -> torch.Tensor:
        """The value of the state before each of the batch's own tokens, flat.

        :param wrapped: the model as wrapped for distributed training, if gradients are to be shared
        """
        return self._as_values(_outputs(self.model if wrapped is None else wrapped, batch))

    def _as_values(self, outputs: torch.Tensor) -> torch.Tensor:
        return (outputs + self.offset).sigmoid() if self.sigmoid else outputs + self.offset

    @torch.no_grad()
    def values(self, rows: Sequence[Row], batch_size: int = 8) -> list[np.ndarray]:
        """For each row, ``values[t] = V(context + tokens[:t])``: one for each of its own tokens."""
        values = [np.empty(0)] * len(rows)
        groups, shares = group_rows(self.model, rows, batch_size)
        for group in groups:
            batch = (as_tree if shares else collate)([rows[index] for index in group], self.model.device)
            with batch.running(self.model):
                outputs = _outputs(self.model, batch)
            flat = self._as_values(outputs.cpu().double()).numpy()  # A large offset would round differences away.
            ends = np.cumsum([rows[index].steps for index in group])
            for index, part in zip(group, np.split(flat, ends[:-1]), strict=True):
                values[index] = part
        return values

    def check_vocabulary(self, tokenizer: Any) -> None:
        """The critic reads the policy's token ids, so it must know the same tokens."""
        source = Path(self.model.name_or_path)
        known = self.model.config.get_text_config().vocab_size
        differs = known < len(tokenizer)
        if not differs and self.model.name_or_path and (source / "tokenizer.json").is_file():
            theirs = json.loads((source / "tokenizer.json").read_text(encoding="utf-8"))["model"].get("vocab")
            ours = tokenizer.get_vocab()
            differs = isinstance(theirs, dict) and any(ours.get(token) != index for token, index in theirs.items())
        if differs:
            raise ValueError(
                f"The critic {self.model.name_or_path!r} ({known} tokens) has another vocabulary than the policy's "
                f"tokenizer ({len(tokenizer)} tokens). Use a critic from the policy's model family."
            )


def saved_critic_folder(path: str | os.PathLike[str]) -> Path | None:
    """The folder that ``Critic.save`` wrote, if it is ``path`` or the one that a trainer keeps in it."""
    return next((folder for folder in (Path(path), Path(path) / FOLDER) if (folder / SETTINGS_FILE).is_file()), None)


def _outputs(model: Any, batch: Batch) -> torch.Tensor:
    return batch.select(model(**batch.inputs).logits[..., 0])


def _cast_input(layer: Any, inputs: tuple[torch.Tensor, ...]) -> torch.Tensor:
    return inputs[0].to(layer.weight.dtype)


def _only_its_decoder_is_causal(config: Any) -> bool:
    """True of some models that also read images, such as Mistral3."""
    return (
        type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING
        and type(config.get_text_config()) in MODEL_FOR_CAUSAL_LM_MAPPING
    )


def _check_causal(config: Any) -> None:
    # is_decoder alone won't do: GPT-NeoX leaves it False.
    encoder = type(config) in MODEL_FOR_MASKED_LM_MAPPING and not getattr(config, "is_decoder", False)
    known_or_remote = type(config) in MODEL_FOR_CAUSAL_LM_MAPPING or getattr(config, "auto_map", None)
    if encoder or config.is_encoder_decoder or not known_or_remote:
        raise ValueError(
            f"A {config.model_type!r} model is not causal: its value for a prefix would see the tokens after it. "
            "Use a decoder-only model as the critic."
        )


def _critic_class(config: Any) -> Any:
    if type(config) in MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING:
        return MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING[type(config)]
    if type(config) not in MODEL_MAPPING:
        raise ValueError(
            f"transformers can't build a critic for a {config.model_type!r} model. "
            "Pass critic=, a causal token-classification model with one label and the same tokenizer."
        )
    # For families with no such class, build it as transformers does for the others.
    backbone: Any = MODEL_MAPPING[type(config)]
    family = next(base for base in backbone.__mro__ if base.__name__.endswith("PreTrainedModel"))
    name = family.__name__.replace("PreTrainedModel", "ForTokenClassification")
    return type(name, (GenericForTokenClassification, family), {"__module__": family.__module__})


def _heads(model: Any) -> dict[str, torch.nn.Module]:
    children = model.named_children()
    return {name: child for name, child in children if name != model.base_model_prefix and list(child.parameters())}


def _zero_heads(model: Any) -> None:
    """A random head would give random advantages, and send the first searches to random places."""
    for head in _heads(model).values():
        for parameter in head.parameters():
            torch.nn.init.zeros_(parameter)


def _load_model(source: str, new_head: bool, kwargs: Mapping[str, Any]) -> Any:
    hub_options = {name: kwargs[name] for name in ("revision", "token", "trust_remote_code") if name in kwargs}
    config = AutoConfig.from_pretrained(source, num_labels=1, **hub_options)
    if new_head and _only_its_decoder_is_causal(config):
        return Critic.from_policy(load_language_model(source, **{"device_map": None, **kwargs})).model
    _check_causal(config)
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # It would report a head as missing that is about to be made or restored.
    try:
        model, report = _critic_class(config).from_pretrained(source, config=config, output_loading_info=True, **kwargs)
    finally:
        logging.set_verbosity(verbosity)
    missing = set(report["missing_keys"])
    head_biases = {f"{name}.bias" for name in _heads(model)}
    if missing - head_biases:
        if not new_head or any(key.partition(".")[0] not in _heads(model) for key in missing):
            raise ValueError(
                f"{source} holds no trained critic: it lacks {sorted(missing)[:3]}. "
                "Give a folder that TTPOTrainer saved, or a token-classification model with one label."
            )
        _zero_heads(model)
    return model


def _load_with_adapters(folder: str, kwargs: Mapping[str, Any]) -> Any:
    config = PeftConfig.from_pretrained(folder)
    if config.task_type != "TOKEN_CLS":
        raise ValueError(f"{folder} holds adapters for {config.task_type}, not a critic. Give a critic's folder.")
    if not config.base_model_name_or_path:
        raise ValueError(
            f"The adapters in {folder} were trained on a model that was never saved. "
            "Save that model, and put its folder in adapter_config.json as base_model_name_or_path."
        )
    base = _load_model(config.base_model_name_or_path, True, kwargs)
    return PeftModel.from_pretrained(base, folder, is_trainable=True)
