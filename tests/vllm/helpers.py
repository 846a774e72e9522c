"""What vLLM's CPU build needs for these tests."""

import torch

from llm_ttpo.generation import Request, Sampling, TransformersGenerator
from tests.llm_ttpo.tiny import save_tiny_policy
from tests.llm_ttpo.training.helpers import TOKENIZER

GREEDY = Sampling(temperature=0)
# Budgets differ, and no EOS is involved unless the model draws one.
REQUESTS = [Request([4], 6, 0), Request([5, 6, 7, 4, 4], 2, 0), Request([7, 7], 1, 0), Request([6, 5], 5, 0)]
ENGINE = {"use_vllm": True, "vllm_max_model_length": 512}


def save_policy(folder):
    """The CPU attention kernel takes no head smaller than 32. Two key-value heads can be split over two ranks."""
    return save_tiny_policy(folder, TOKENIZER, head_dim=32, num_key_value_heads=2, hidden_size=64)


def keep_weights_loadable():
    """The CPU back end packs each linear layer's weights and drops the originals, so updates would have no target."""
    from vllm.model_executor.layers import utils

    def unpacked(layer, *_, **__):
        layer.cpu_linear = torch.nn.functional.linear

    utils.dispatch_cpu_unquantized_gemm = unpacked


def greedy_with_transformers(model, stop_token_ids=(0,)):
    return TransformersGenerator(model, Sampling(temperature=0, stop_token_ids=stop_token_ids)).generate(REQUESTS)
