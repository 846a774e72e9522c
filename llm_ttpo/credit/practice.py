"""More rollouts for the prompts that the policy fails on, from a prefix of a known solution where there is one."""

import json
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from llm_ttpo.config import TTPOConfig
from llm_ttpo.prompts import Prompt
from llm_ttpo.rewards.extraction import completion_text
from llm_ttpo.rollouts import Response

RARE = 0.25  # A prompt is hard while no more than this share of its whole responses succeed.
# The prefix settles where this share succeeds. One group moves it by up to about STRIDE of the solution.
AIM, STRIDE = 0.4, 0.5
FIRST_REACH = 0.3
MAX_VISITS = 8  # With many more, the policy would learn one solution by heart.


@dataclass
class HardPrompt:
    example: dict[str, Any]
    token_ids: list[int]
    solution: list[int] | None
    reach: float
    """The share of the solution that is left to the policy."""
    visits: int = 0

    @property
    def prompt(self) -> Prompt:
        return Prompt(self.example, self.token_ids)

    @property
    def prefix(self) -> list[int]:
        return (
            self.solution[: min(len(self.solution) - 1, round(len(self.solution) * (1 - self.reach)))]
            if self.solution
            else []
        )


class Practice:
    """The hard prompts, oldest first. Every rank holds the same ones."""

    def __init__(self, args: TTPOConfig, tokenizer: Any):
        self._args, self._tokenizer = args, tokenizer
        self._solved: deque[HardPrompt] = deque(maxlen=args.max_hard_prompts)
        self._unsolved: deque[HardPrompt] = deque(maxlen=args.max_hard_prompts)
        self._usual_reach = FIRST_REACH

    def take(self, groups: int) -> list[HardPrompt]:
        """The prompts to practise in a batch of so many groups. Those with a solution go first."""
        count = min(int(self._args.practice_share * groups), len(self._solved) + len(self._unsolved))
        return [(self._solved or self._unsolved).popleft() for _ in range(count)]

    def review(self, responses: Sequence[Response], practised: HardPrompt | None) -> None:
        """Take note of a group's first responses."""
        scored = [response for response in responses if response.reward is not None]
        if not scored:
            return
        wins = [each.token_ids for each in scored if (each.reward or 0) >= self._args.solved_reward - 1e-6]
        share, prompt = len(wins) / len(scored), scored[0].prompt
        if practised is not None and practised.solution is not None:
            is_learned = not practised.prefix and share > RARE
            practised.reach = min(1.0, max(0.0, practised.reach + STRIDE * (share - AIM)))
            practised.visits += 1
            self._usual_reach += 0.1 * (practised.reach - self._usual_reach)
            if practised.visits < MAX_VISITS and not is_learned:
                self._solved.append(practised)
        elif share <= RARE or len(wins) == 1:
            solution = min(wins, key=len) if wins else self._reference(prompt.example)
            hard = HardPrompt(_storable(prompt.example), prompt.token_ids, solution, self._usual_reach)
            if solution is not None or practised is None:  # A prompt with no solution gets one more group.
                (self._unsolved if solution is None else self._solved).append(hard)

    def _reference(self, example: Mapping[str, Any]) -> list[int] | None:
        if (column := self._args.solution_column) is None:
            return None
        if column not in example:
            raise ValueError(
                f"solution_column={column!r} is not in the dataset, which has {list(example)}. Correct it."
            )
        tokens = self._tokenizer.encode(completion_text(example[column] or ""), add_special_tokens=False)
        return tokens if 0 < len(tokens) < self._args.max_completion_length else None

    def figures(self) -> dict[str, float]:
        counts = {
            "with_solution": len(self._solved),
            "without_solution": len(self._unsolved),
            "reach": self._usual_reach,
        }
        return {f"practice/{name}": float(count) for name, count in counts.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"prompts": list(map(asdict, (*self._solved, *self._unsolved))), "usual_reach": self._usual_reach}

    def load_state_dict(self, state: Mapping[str, Any] | None) -> None:
        """None forgets everything."""
        self._solved.clear()
        self._unsolved.clear()
        self._usual_reach = state["usual_reach"] if state else FIRST_REACH
        for hard in (HardPrompt(**each) for each in (state["prompts"] if state else ())):
            (self._unsolved if hard.solution is None else self._solved).append(hard)


def _storable(example: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(dict(example))))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"practice_share keeps rows in checkpoints as JSON, and one can't be ({error}). Use text."
        ) from None
