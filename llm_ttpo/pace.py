"""How many rollouts make a batch, and how many optimiser steps it gives: at GRPO's pace, or at the paper's."""

import math
from typing import Any, NamedTuple

from ttpo_core.checks import check_count

GRPO_GENERATIONS = 8
PAPER_ROUNDS = 8
SMALLEST_ROUND = 8  # Each round waits for its longest response, so a further round of fewer rollouts is not worth it.
_SIZES = ("rollouts_per_round", "generation_batch_size", "steps_per_generation")


class Pace(NamedTuple):
    rounds: tuple[int, ...]
    """The rollouts in each round of a batch, over all ranks."""
    parts: int
    """Into how many parts each pass cuts the batch."""
    is_papers: bool
    """At the paper's pace a trainer's step is a whole batch, with an optimiser step for each part. At GRPO's it is one
    optimiser step, on the next ``gradient_accumulation_steps`` parts."""


def has_papers_pace(args: Any) -> bool:
    return args.credit == "critic" and (args.search_rounds, args.rollouts_per_round) != (None, None)


def check_sizes(args: Any) -> None:
    given = [name for name in _SIZES if getattr(args, name) is not None]
    for name in ("per_device_train_batch_size", "gradient_accumulation_steps", "num_mini_batches", *given):
        check_count(name, getattr(args, name), 1)
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each set the size of a round. Keep one.")
    if args.rollouts_per_round is not None and args.gradient_accumulation_steps != 1:
        raise ValueError(
            f"gradient_accumulation_steps={args.gradient_accumulation_steps} has no effect beside "
            "rollouts_per_round: gradients accumulate over a whole minibatch anyway. Remove it, and set "
            "num_mini_batches for more than one optimiser step in an update."
        )


def pace_of(args: Any) -> Pace:
    micro_batch, accumulation = args.per_device_train_batch_size * args.world_size, args.gradient_accumulation_steps
    batch = args.generation_batch_size or micro_batch * (args.steps_per_generation or accumulation)
    steps = args.num_mini_batches if args.rollouts_per_round or args.num_mini_batches > 1 else None
    batch = args.rollouts_per_round or batch
    if has_papers_pace(args):
        steps = steps or math.ceil(batch / (micro_batch * accumulation))
        return Pace((batch,) * (args.search_rounds or PAPER_ROUNDS), steps, True)
    rounds = _rounds_within(batch, args.max_searches * (args.credit == "critic"), args.max_search_fraction)
    return Pace(rounds, steps * accumulation if steps else math.ceil(batch / micro_batch), False)


def _rounds_within(batch: int, max_searches: int, fraction: float) -> tuple[int, ...]:
    """First the trees, and then rounds with room for a branch of each tree that may be searched."""
    for searches in range(max_searches, 0, -1):
        size = round(batch * fraction / (1 + fraction * searches))
        if size >= (SMALLEST_ROUND if searches > 1 else 1):
            return batch - searches * size, *[size] * searches
    return (batch,)


def parts_in_an_epoch(args: Any, prompts: int) -> int:
    """``Trainer`` makes a step of ``gradient_accumulation_steps`` of them. As in GRPO, a last short batch is none."""
    batches = prompts * args.num_generations / args.rollouts_per_step
    if args.pace.is_papers:
        return math.ceil(batches) * args.gradient_accumulation_steps
    return max(1, math.floor(batches)) * args.pace.parts * args.num_iterations


def rollouts_in_a_step(args: Any) -> int:
    """Those that one step of the trainer trains on."""
    share = 1 if args.pace.is_papers else args.gradient_accumulation_steps / args.pace.parts
    return round(args.rollouts_per_step * share)


def describe_pace(args: Any, steps: int) -> str:
    """:param steps: of the whole run"""
    pace = args.pace
    if pace.is_papers:
        return (
            f"TTPO will make {steps:,} steps. A step is {len(pace.rounds)} rounds of {pace.rounds[0]:,} rollouts and "
            f"then {pace.parts * args.num_iterations} optimiser step(s), with num_generations={args.num_generations}."
        )
    return (
        f"TTPO will make {steps:,} steps. As in GRPO, each is one optimiser step on {rollouts_in_a_step(args):,} "
        f"completions, which are drawn {args.rollouts_per_step:,} at a time, {args.num_generations} for each prompt."
    )
