"""The tools and environments that a user gives, in the forms that ``GRPOTrainer`` takes."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llm_ttpo.prompts import Example

STATE_METHODS = ("get_snapshot_state", "set_snapshot_state")
_NO_TOOLS = ("reset", "get_reward", *STATE_METHODS)
EMPTY_PROMPT = [{"role": "user", "content": ""}]


def methods_of(environment: Any) -> dict[str, Any]:
    """Those that the policy may call."""
    members = () if environment is None else inspect.getmembers(type(environment), inspect.isfunction)
    return {name: getattr(environment, name) for name, _ in members if name not in _NO_TOOLS and name[0] != "_"}


def has_state_methods(environment: Any) -> bool:
    return all(hasattr(environment, name) for name in STATE_METHODS)


class Toolbox:
    """Environments are built as they are needed, and then reused.

    :param environment_factory: a function that builds one, or several by the names in the column ``environment``
    """

    def __init__(self, tools: Sequence[Callable[..., Any]] | None, environment_factory: Any):
        self.tools = {tool.__name__: tool for tool in tools or ()}
        self._are_named = isinstance(environment_factory, Mapping)
        factories = {} if environment_factory is None else {None: environment_factory}
        self._factories = dict(environment_factory) if self._are_named else factories
        self._pools = {name: [factory()] for name, factory in self._factories.items()}
        self.specimens = [pool[0] for pool in self._pools.values()]
        """One environment of each kind."""
        for environment in self.specimens:
            kind = type(environment).__name__
            if not callable(getattr(environment, "reset", None)):
                raise ValueError(f"The environment {kind} has no method reset. Add one that takes **kwargs.")
            if sum(hasattr(environment, name) for name in STATE_METHODS) == 1:
                raise ValueError(
                    f"The environment {kind} has only one of {' and '.join(STATE_METHODS)}. Add the other."
                )

    def reward_functions(self) -> list[Callable[..., Any]]:
        """One for each kind of environment that has ``get_reward``."""
        return [_reward_of(kind) for kind in dict.fromkeys(map(type, self.specimens)) if hasattr(kind, "get_reward")]

    def tools_with(self, environment: Any) -> dict[str, Any]:
        return self.tools | methods_of(environment)

    def environments_for(self, examples: Sequence[Example]) -> list[Any]:
        """A separate one for each row, or None for each if there are no environments."""
        taken = dict.fromkeys(self._pools, 0)
        environments = []
        for example in examples if self._pools else ():
            if (name := example.get("environment") if self._are_named else None) not in self._pools:
                raise ValueError(f"A row has environment={name!r}. Use one of {list(self._pools)}.")
            if taken[name] == len(pool := self._pools[name]):
                pool.append(self._factories[name]())
            environments.append(pool[taken[name]])
            taken[name] += 1
        return environments or [None] * len(examples)

    def reset(self, environment: Any, example: Example) -> Any:
        """Returns the row's prompt, with whatever the environment's reset adds to its last message."""
        prompt = example.get("prompt") or EMPTY_PROMPT
        if isinstance(prompt, str):
            raise ValueError(f"Tools need prompts that are messages, not text such as {prompt[:40]!r}. Use a chat.")
        columns = {name: cell for name, cell in example.items() if name != "environment" or not self._are_named}
        if (observation := None if environment is None else environment.reset(**columns)) is None:
            return prompt
        parts = [prompt[-1]["content"], observation]
        if not all(isinstance(part, str) for part in parts):
            parts = [[{"type": "text", "text": part}] if isinstance(part, str) else part for part in parts]
        return [*prompt[:-1], {**prompt[-1], "content": parts[0] + parts[1]}]


def _reward_of(kind: Any) -> Callable[..., Any]:
    def reward(environments: list[Any], **_: Any) -> list[Any]:
        return [each.get_reward() if type(each) is kind else None for each in environments]

    async def awaited(**arguments: Any) -> list[Any]:
        return [None if each is None else await each for each in reward(**arguments)]

    function = awaited if inspect.iscoroutinefunction(kind.get_reward) else reward
    function.__name__ = kind.__name__
    return function
