"""Sample trees as text, for the terminal and as JSON Lines."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from llm_ttpo.rollouts import Response
from llm_ttpo.text_forest import TextTree

_PRINTED_CHARACTERS = 300


def tree_record(tree: TextTree, tokenizer: Any) -> dict[str, Any]:
    """A tree as plain data. A rollout's ``text`` continues the first ``start`` tokens of its ``parent``'s response."""
    rollouts = []
    for index, response in enumerate(tree.responses):
        origin = tree.tree.origin(index)
        rollouts.append(
            {
                "parent": None if origin is None else origin[0],
                "start": response.start,
                "text": tokenizer.decode(response.own_tokens),
                "reward": response.reward,
                "rewards": response.rewards_by_function,
                "first_value": float(tree.tree.values(index)[0]),
                "first_advantage": float(tree.tree.advantages(index)[0]),
                "extras": response.extras,
            }
        )
        if response.turns:
            rollouts[-1]["turns"] = _turns(response, tokenizer)
    return {"prompt": tokenizer.decode(tree.prompt.token_ids), "rollouts": rollouts}


def _turns(response: Response, tokenizer: Any) -> list[dict[str, Any]]:
    """This rollout's own part of each turn."""
    turns, start = [], response.start
    for turn in (turn for turn in response.turns if turn.end > response.start):
        replies = [{"tool": reply.name, "text": reply.text} for reply in turn.replies]
        turns.append({"text": tokenizer.decode(response.token_ids[start : turn.stop]), "replies": replies})
        start = turn.end
    return turns


def format_tree(record: dict[str, Any]) -> str:
    lines = [f"prompt {_quoted(record['prompt'])}"]
    for index, rollout in enumerate(record["rollouts"]):
        origin = "first" if rollout["parent"] is None else f"from #{rollout['parent']} at token {rollout['start']}"
        reward = "none" if rollout["reward"] is None else f"{rollout['reward']:.2f}"
        lines.append(f"  #{index} {origin}, value {rollout['first_value']:.2f}, reward {reward}:")
        if "turns" not in rollout:
            lines[-1] += f" {_quoted(rollout['text'])}"
        for turn in rollout.get("turns", ()):
            lines.append(f"      policy {_quoted(turn['text'])}")
            lines += [f"      tool {_quoted(reply['tool'])} {_quoted(reply['text'])}" for reply in turn["replies"]]
    return "\n".join(lines)


def log_trees(trees: Sequence[TextTree], tokenizer: Any, path: Path, how_many_to_print: int | None) -> None:
    """Write every tree to ``path``, and print those with the most branches."""
    records = [tree_record(tree, tokenizer) for tree in trees]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(record, default=str) + "\n" for record in records), encoding="utf-8")
    for record in sorted(records, key=lambda record: -len(record["rollouts"]))[:how_many_to_print]:
        tqdm.write(format_tree(record))


def _quoted(text: str) -> str:
    """``repr`` keeps a model's control characters away from the terminal."""
    half = _PRINTED_CHARACTERS // 2
    return repr(text) if len(text) <= _PRINTED_CHARACTERS else f"{text[:half]!r} ... {text[-half:]!r}"
