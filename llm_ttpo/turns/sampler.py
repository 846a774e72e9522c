"""Rollouts that go from turn to turn, and branches that find the environment as it was."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from llm_ttpo.config import TTPOConfig
from llm_ttpo.generation import Request
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response, RolloutSampler, Turn
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.turns.calls import start_call
from llm_ttpo.turns.chat import ToolChat, messages_of
from llm_ttpo.turns.toolbox import STATE_METHODS, Toolbox, has_state_methods, methods_of


@dataclass
class _Episode:
    response: Response
    environment: Any
    tools: dict[str, Any]
    is_void: bool = False
    """Whether its environment could not be restored."""


@dataclass(kw_only=True)
class TurnSampler(RolloutSampler):
    """A `RolloutSampler` whose prompts are bare rows: their tokens depend on the tools and the environment's reset."""

    toolbox: Toolbox
    chat: ToolChat
    args: TTPOConfig
    ranks: Ranks
    _unrepeatable: set[type] = field(default_factory=set)

    def sample(
        self,
        prompts: Sequence[Prompt],
        rng: np.random.Generator,
        prefixes: Sequence[list[int]] | None = None,
        parents: Sequence[Response | None] | None = None,
    ) -> list[Response]:
        """As ``RolloutSampler.sample``. A prefix needs the response that it was cut from."""
        prefixes, parents = prefixes or [[] for _ in prompts], parents or [None] * len(prompts)
        rows = [
            prompt.example if parent is None else parent.row_of_dataset
            for prompt, parent in zip(prompts, parents, strict=True)
        ]
        with self.stopwatch("tools"):
            environments = self.toolbox.environments_for(rows)
            running = episodes = [
                self._begin(*each) for each in zip(rows, environments, prefixes, parents, strict=True)
            ]
        while self.ranks.sum(len(running)):  # Ranks may share a generator, so all go on until the last has ended.
            with self.stopwatch("generate"):
                self._draw_turns(running, rng)
            with self.stopwatch("tools"):
                running = self._answer(running)
        responses = [episode.response for episode in episodes]
        columns = {"completions": [_messages(response) for response in responses]}
        self._judge(responses, columns | ({"environments": environments} if self.toolbox.specimens else {}))
        for episode in episodes:
            episode.response.reward = None if episode.is_void else episode.response.reward
        return responses

    def _begin(self, row: Any, environment: Any, prefix: list[int], parent: Response | None) -> _Episode:
        tools, messages = self.toolbox.tools_with(environment), self.toolbox.reset(environment, row)
        is_branch = parent is not None and bool(prefix)
        prompt = parent.prompt if parent and is_branch else self.chat.prompt({**row, "prompt": messages}, tools)
        response = Response(prompt, list(prefix), len(prefix), drawn=[], row_of_dataset=row)
        episode = _Episode(response, environment, tools)
        if parent is not None and is_branch:
            response.turns = [turn for turn in parent.turns if turn.end <= len(prefix)]
            if has_state_methods(environment):
                environment.set_snapshot_state(copy.deepcopy(parent.turns[len(response.turns)].state))
            elif environment is not None:
                episode.is_void = messages != prompt.example["prompt"] or not self._replay(response.turns, environment)
                self._note_replay(episode)
        response.only_branches_at_root = not self._can_restore(environment)
        return episode

    def _can_restore(self, environment: Any) -> bool:
        if environment is None or has_state_methods(environment):
            return True
        if self.args.max_searches and not self.args.replay_tool_calls:
            warnings.warn(
                f"{type(environment).__name__} can't be restored, so TTPO only starts it anew, with no branch within "
                f"a response. Give it {' and '.join(STATE_METHODS)} or, if repeating its calls does no harm outside, "
                "set replay_tool_calls=True."
            )
        return self.args.replay_tool_calls and type(environment) not in self._unrepeatable

    def _replay(self, turns: Sequence[Turn], environment: Any) -> bool:
        """Repeat the calls to the environment, and to no other tool. Returns whether the replies were the same."""
        methods = methods_of(environment)
        return all(
            start_call(call, methods, self.args.tool_timeout)() == reply
            for turn in turns
            for call, reply in zip(turn.message["tool_calls"], turn.replies, strict=True)
            if reply.name in methods
        )

    def _note_replay(self, episode: _Episode) -> None:
        if episode.is_void:
            self._unrepeatable.add(kind := type(episode.environment))
            warnings.warn(
                f"{kind.__name__} gave other replies when its reset and calls were repeated. Such branches are left "
                f"out, and TTPO now only starts it anew. To branch, give it {' and '.join(STATE_METHODS)}."
            )

    def _draw_turns(self, episodes: list[_Episode], rng: np.random.Generator) -> None:
        limit, responses = self.max_completion_length, [episode.response for episode in episodes]
        seeds = rng.integers(2**62, size=len(episodes)).tolist()
        requests = [
            Request(each.prompt.token_ids + each.token_ids, limit - len(each.token_ids), seed, len(each.token_ids))
            for each, seed in zip(responses, seeds, strict=True)
        ]
        for episode, draw in zip(episodes, self.generator.generate(requests), strict=True):
            response, environment = episode.response, episode.environment
            response.extend(draw, limit, self.generator.sampling.stop_token_ids)
            tokens, start = response.token_ids, response.turns[-1].end if response.turns else 0
            message = self.chat.message(response.prompt.token_ids + tokens[:start], tokens[start:], episode.tools)
            saves = self.args.max_searches and has_state_methods(environment)
            state = copy.deepcopy(environment.get_snapshot_state()) if saves else None
            response.turns = [*response.turns, Turn(message, (), len(tokens), len(tokens), state)]

    def _answer(self, episodes: list[_Episode]) -> list[_Episode]:
        """Make the calls of each episode's last turn. Returns the episodes that go on."""
        most, waiting = self.args.max_tool_calling_iterations, []
        for episode in episodes:
            turns = episode.response.turns
            calls = turns[-1].message.get("tool_calls")
            if calls and not (episode.is_void or episode.response.truncated) and (most is None or len(turns) <= most):
                waiting.append((episode, [start_call(call, episode.tools, self.args.tool_timeout) for call in calls]))
        going_on = []
        for episode, started in waiting:
            response, replies = episode.response, tuple(wait() for wait in started)
            tokens, turn = self.chat.tokens_of(replies), response.turns[-1]
            # As in GRPO, a reply that leaves no room for another token ends the response without being shown.
            if len(response.token_ids) + len(tokens) < self.max_completion_length:
                response.token_ids += tokens
                going_on.append(episode)
            response.turns[-1] = turn._replace(replies=replies, end=len(response.token_ids))
        return going_on


def _messages(response: Response) -> list[dict[str, Any]]:
    shown = [[turn.message, *(messages_of(turn.replies) if turn.end > turn.stop else ())] for turn in response.turns]
    return [message for messages in shown for message in messages]
