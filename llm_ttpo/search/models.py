"""The policy, tokenizer and critic of a search, each loaded when it is first needed."""

import hashlib
import os
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoTokenizer, GenerationConfig

from llm_ttpo.critic import WEIGHTS_FOLDER, Critic, saved_critic_folder
from llm_ttpo.generation import Generator, Sampling, TransformersGenerator, VLLMGenerator, VLLMServerGenerator
from llm_ttpo.loading import base_of, load_language_model, trained_without_a_critic
from llm_ttpo.search.config import SearchConfig
from llm_ttpo.training.checkpoints import last_checkpoint


class Models:
    """See :class:`Searcher` for the parameters."""

    def __init__(self, model: Any, critic: Any, tokenizer: Any, config: SearchConfig) -> None:
        self.config = config
        self.is_loaded = not isinstance(model, str | os.PathLike)
        if self.is_loaded and config.use_vllm:
            raise ValueError("vLLM loads the policy from disk. Save the model, and pass its folder.")
        self._policy_source: Any = model if self.is_loaded else find_model(model)
        self._critic_source = find_model(critic) if isinstance(critic, str | os.PathLike) else critic
        self.name = model.name_or_path if self.is_loaded else self._policy_source
        # Unlike most questions about GPUs, counting them does not start CUDA.
        self.device = torch.device(config.device or ("cuda" if torch.cuda.device_count() else "cpu"))
        self.hub_options = {"trust_remote_code": config.trust_remote_code}
        self._base = self.name if self.is_loaded else base_of(self.name)
        was_without = critic is None and not self.is_loaded and trained_without_a_critic(self.name)
        self.credit = config.credit or ("siblings" if was_without else "critic")
        if not self.name and tokenizer is None:
            raise ValueError("The model was built in memory and names no tokenizer. Pass one as processing_class.")
        if tokenizer is None:
            has_own = Path(self.name, "tokenizer_config.json").is_file()
            tokenizer = AutoTokenizer.from_pretrained(self.name if has_own else self._base, **self.hub_options)
        self.tokenizer = tokenizer
        self.policy_config = (
            model.config if self.is_loaded else AutoConfig.from_pretrained(self._base, **self.hub_options)
        )

    @cached_property
    def dtype(self) -> str:
        """Ask for it before anything is put on the device.

        vLLM starts first. If CUDA were running, it would start its processes by running the user's script again.
        """
        if self.config.use_vllm and not self.config.vllm_server_base_url and self.device.type == "cuda":
            self._vllm_engine  # noqa: B018
        has_bf16 = self.device.type == "cuda" and torch.cuda.is_bf16_supported()
        return self.config.dtype or ("bfloat16" if has_bf16 else "float32")

    @cached_property
    def generation_config(self) -> Any:
        if self.is_loaded:
            return self._policy_source.generation_config
        try:
            return GenerationConfig.from_pretrained(self._base)
        except OSError:  # the file is optional
            return GenerationConfig.from_model_config(self.policy_config)

    @cached_property
    def critic(self) -> Critic:
        source = self._critic_source
        if source is None and (self.is_loaded or saved_critic_folder(self.name) is None):
            raise ValueError(
                f"Search needs a critic, and {self.name or 'the model'} comes with none. "
                "Give a folder that TTPOTrainer saved as the model, name a critic with the option `critic`, "
                "or search by reward alone with credit='siblings'."
            )
        if source is None or isinstance(source, str):
            critic = Critic.load(source or self.name, dtype=self.dtype, **self.hub_options)
            critic.model.to(self.device)
        else:
            critic = source if isinstance(source, Critic) else Critic(source)
        critic.check_vocabulary(self.tokenizer)
        return critic

    def generator(self, sampling: Sampling) -> Generator:
        config = self.config
        if config.vllm_server_base_url:
            return VLLMServerGenerator.connect(config.vllm_server_base_url, sampling)
        if config.use_vllm:
            return VLLMGenerator(self._vllm_engine, sampling)
        return TransformersGenerator(self._policy, sampling)

    def policy_fingerprint(self) -> str:
        return fingerprint(self._policy_source)

    def critic_fingerprint(self) -> str:
        source = self.name if self._critic_source is None else self._critic_source
        if not isinstance(source, str):
            return fingerprint(self.critic.model)
        folder = saved_critic_folder(source)
        return fingerprint(source if folder is None else str(folder / WEIGHTS_FOLDER))

    @cached_property
    def _policy(self) -> Any:
        return self._policy_source if self.is_loaded else self._load_merged(self.dtype).to(self.device)

    def _load_merged(self, dtype: str) -> Any:
        model = load_language_model(self.name, dtype=dtype, device_map=None, **self.hub_options)
        return model if self._base == self.name else model.merge_and_unload()

    @cached_property
    def _vllm_engine(self) -> Any:
        config, folder = self.config, self.name
        dtype = config.dtype or ("auto" if self.device.type == "cuda" else "float32")
        if self._base != self.name:  # vLLM gets the adapters merged in, so that any kind of them works
            self._merged = tempfile.TemporaryDirectory(prefix="llm_ttpo-merged-")
            folder = self._merged.name
            self._load_merged(dtype).save_pretrained(folder)
            self.tokenizer.save_pretrained(folder)
        options = {
            "dtype": dtype,
            "gpu_memory_utilization": config.vllm_gpu_memory_utilization,
            "tensor_parallel_size": config.vllm_tensor_parallel_size,
            "max_model_len": config.vllm_max_model_length,
        }
        options |= self.hub_options | (config.vllm_engine_kwargs or {})
        return VLLMGenerator.from_pretrained(folder, Sampling(), **options).llm


def find_model(name_or_path: str | os.PathLike[str]) -> str:
    """A hub name, a model's folder, or the latest checkpoint of a run that has not ended."""
    name = os.path.expanduser(name_or_path)
    path = Path(name)
    if not path.exists():
        if path.is_absolute() or name.startswith(".") or (len(path.parts) > 1 and Path(path.parts[0]).is_dir()):
            raise FileNotFoundError(f"The model {name} does not exist. Give a model's folder or its name on the hub.")
        return name
    if any((path / marker).is_file() for marker in ("config.json", "adapter_config.json", "critic.json")):
        return name
    if (checkpoint := last_checkpoint(path)) is None:
        raise FileNotFoundError(f"{name} holds no model and no checkpoint. Train first, or set `model`.")
    return str(checkpoint)


def fingerprint(model: Any) -> str:
    """A digest of a sample of the weights, which tells checkpoints apart wherever they are kept."""
    digest = hashlib.sha256()
    if not isinstance(model, str):
        for weights in model.parameters():
            flat = weights.detach().flatten()
            digest.update(flat[:: max(1, len(flat) // 256)].float().cpu().numpy().tobytes())
        return digest.hexdigest()[:16]
    files = sorted(Path(model).glob("*.safetensors")) or sorted(Path(model).glob("*model*.bin"))
    for path in files:
        size = path.stat().st_size
        with path.open("rb") as file:
            for offset in range(0, size, max(4096, size // 256)):
                file.seek(offset)
                digest.update(file.read(4096))
    return digest.hexdigest()[:16] if files else model
