"""GRPO's table of completions: as Parquet in ``output_dir``, and in Weights & Biases and Trackio."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from llm_ttpo.text_forest import TextTree

TRACKERS = ("wandb", "trackio")


def completion_rows(trees: Sequence[TextTree], tokenizer: Any, step: int) -> list[dict[str, Any]]:
    """One for each response. ``advantage`` is its last token's, and ``start`` counts the tokens that it shares."""
    return [
        {
            "step": step,
            "prompt": tokenizer.decode(response.prompt.token_ids, skip_special_tokens=True),
            "completion": tokenizer.decode(response.token_ids, skip_special_tokens=True),
            **response.rewards_by_function,
            **{
                name: each if isinstance(each, int | float | None) else str(each)
                for name, each in response.extras.items()
            },
            "advantage": float(tree.tree.advantages(index)[-1] / tree.scale),
            "start": response.start,
        }
        for tree in trees
        for index, response in enumerate(tree.responses)
    ]


def log_completions(rows: list[dict[str, Any]], args: Any, step: int) -> None:
    import pandas

    table = pandas.DataFrame(rows)
    mixed = [name for name in table if table[name].dropna().map(type).nunique() > 1]
    table[mixed] = table[mixed].astype(str)  # Parquet gives a column one type.
    folder = Path(args.output_dir, "completions")
    folder.mkdir(parents=True, exist_ok=True)
    table.to_parquet(folder / f"completions_{step:05d}.parquet")
    if args.log_unique_prompts and rows:
        table = table.drop_duplicates("prompt")
    for name in (name for name in TRACKERS if name in args.report_to):
        tracker = import_module(name)
        if name != "wandb" or tracker.run is not None:
            tracker.log({"completions": tracker.Table(dataframe=table)})
