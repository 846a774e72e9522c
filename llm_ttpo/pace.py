"""How many rollouts and optimiser steps make a trainer's step, and how that compares with GRPO's."""

import math
from typing import Any

from ttpo_core.checks import check_count

GRPO_GENERATIONS = 8


def size_the_round(args: Any) -> None:
    """Turn GRPO's ways of sizing a batch into ``rollouts_per_round`` and ``num_mini_batches``, and clear them."""
    names = ("per_device_train_batch_size", "gradient_accumulation_steps")
    sizes = [
        name
        for name in ("rollouts_per_round", "generation_batch_size", "steps_per_generation")
        if getattr(args, name) is not None
    ]
    for name in (*names, *sizes):
        check_count(name, getattr(args, name), 1)
    if len(sizes) > 1:
        raise ValueError(f"{' and '.join(sizes)} each set the size of a round. Keep one.")
    if args.rollouts_per_round is not None:
        if args.gradient_accumulation_steps != 1:
            raise ValueError(
                f"gradient_accumulation_steps={args.gradient_accumulation_steps} has no effect beside "
                "rollouts_per_round: gradients accumulate over a whole minibatch anyway. Remove it, and set "
                "num_mini_batches for more than one optimiser step in an update."
            )
        return
    micro_batch = args.per_device_train_batch_size * args.world_size
    of_step = micro_batch * args.gradient_accumulation_steps
    generated = args.generation_batch_size or micro_batch * (args.steps_per_generation or 0) or of_step
    if generated > of_step and args.num_mini_batches == 1:
        args.num_mini_batches = math.ceil(generated / of_step)
    args.rollouts_per_round = max(generated, of_step)
    # With accumulation, Trainer would run that many updates for each of its steps.
    args.gradient_accumulation_steps, args.generation_batch_size, args.steps_per_generation = 1, None, None


def steps_in_an_epoch(args: Any, prompts: int) -> int:
    """An epoch makes as many rollouts as the prompts would make trees. As in GRPO, groups leave a last part out."""
    batches = prompts * args.num_generations / args.rollouts_per_step
    return math.ceil(batches) if args.credit == "critic" else max(1, math.floor(batches)) * args.updates_per_batch


def describe_pace(args: Any, steps: int) -> str:
    """:param steps: of the whole run"""
    rollouts, updates = args.rollouts_per_step, args.updates_per_batch
    if args.credit == "siblings":
        return (
            f"TTPO will make {steps:,} steps. As in GRPO, a step is one optimiser step, and every {updates} of them "
            f"share {rollouts:,} rollouts in groups of {args.num_generations}."
        )
    text = (
        f"TTPO will make {steps:,} steps. A step is {args.search_rounds} rounds of {args.rollouts_per_round:,} "
        f"rollouts and then {updates} optimiser step(s), with num_generations={args.num_generations}."
    )
    if args.search_rounds > args.num_mini_batches:
        text += (
            f" GRPO would make an optimiser step for each round. num_mini_batches={args.search_rounds} gives as many "
            "for the same rollouts, and credit='siblings' keeps GRPO's groups and steps."
        )
    return text
