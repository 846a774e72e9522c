"""Lets ranks run a sharded model a different number of times."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate import Accelerator


@contextmanager
def gathered(model: Any, accelerator: Accelerator) -> Iterator[None]:
    """Under FSDP2, hold all weights on each rank. A forward pass then waits for no other rank."""
    if not accelerator.is_fsdp2:
        yield
        return
    from torch.distributed.fsdp import FSDPModule

    shards = [module for module in model.modules() if isinstance(module, FSDPModule)]
    for module in shards:
        module.set_reshard_after_forward(False, recurse=False)
        module.unshard()
    try:
        yield
        # The next backward pass prefetches what ran just before it. That must be the same on a rank that had no work.
        with torch.no_grad():
            model(input_ids=torch.zeros((1, 1), dtype=torch.long, device=accelerator.device), use_cache=False)
    finally:
        reshard = bool(accelerator.state.fsdp_plugin.reshard_after_forward)
        for module in shards:
            # The root keeps its weights until the backward pass, as it does by default.
            module.set_reshard_after_forward(reshard and module is not model, recurse=False)
            module.reshard()
