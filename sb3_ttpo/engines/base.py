"""What the algorithm asks of the networks: actions, values and epochs of updates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from stable_baselines3.common.policies import ActorCriticPolicy

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.observations import Observations


class Episodes(NamedTuple):
    """How the rows of an `Imitation` follow one another, for a recurrent policy."""

    is_start: np.ndarray
    is_imitated: np.ndarray
    """The other rows only pass through the policy's memory."""
    entries: np.ndarray
    """The rows at which a sequence may begin, in order. All starts are among them."""
    memories: np.ndarray
    """Before each entry."""

    def sequences(self, rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Of some draws of this size: which rows begin a sequence, and the memory before each of those."""
        is_first = self.is_start[rows]
        is_first[::size] = True
        return is_first, self.memories[self.entries.searchsorted(rows[is_first])]


def imitated_rows(batch_size: int) -> int:
    """How many come with each minibatch."""
    return max(1, batch_size // 2)


class Imitation(NamedTuple):
    """Steps whose actions the policy is to make likelier. They are in the form that the buffer holds."""

    observations: Observations
    actions: np.ndarray
    action_masks: np.ndarray | None
    weight: float
    """Each minibatch adds this, times the mean negative log-probability of some of the steps, to its loss.

    That leaves ``log_std`` alone. A few paths are soon learned by heart, and the policy would then stop varying.
    """
    episodes: Episodes | None = None

    def draw_rows(self, batch_size: int) -> np.ndarray:
        if self.episodes is None:
            return np.random.randint(len(self.actions), size=imitated_rows(batch_size))
        return (np.random.choice(self.episodes.entries) + np.arange(imitated_rows(batch_size))) % len(self.actions)


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The settings of one update, with schedules already evaluated."""

    batch_size: int
    clip_range: float
    clip_range_vf: float | None
    pessimistic_vf_clip: bool
    normalize_advantage: bool
    ent_coef: float
    vf_coef: float
    max_grad_norm: float
    max_kl: float | None
    """An epoch stops, without that step, at the first minibatch whose approximate KL exceeds this."""
    imitation: Imitation | None = None
    n_epochs: int = 1


class Epoch(NamedTuple):
    """One figure for each minibatch that was evaluated."""

    policy_loss: np.ndarray
    value_loss: np.ndarray
    entropy_loss: np.ndarray
    approx_kl: np.ndarray
    clip_fraction: np.ndarray
    stopped_early: bool


def run_epochs(train_epoch: Callable[[], Epoch], n_epochs: int) -> list[Epoch]:
    epochs: list[Epoch] = []
    while len(epochs) < n_epochs and not (epochs and epochs[-1].stopped_early):
        epochs.append(train_epoch())
    return epochs


class Act(NamedTuple):
    """The policy's answer for each env."""

    actions: np.ndarray
    values: np.ndarray
    extras: Any
    """Whatever else the engine needs to store the step, or to show it to callbacks."""
    memory: Any = None
    """After this step."""


class Engine(Protocol):
    """Runs the policy's networks, and keeps nothing between calls.

    ``memory`` is None, or for a recurrent policy each row's state before the step, as `PolicyState` lays it out.
    """

    policy: Any

    def act(self, observations: Observations, masks: np.ndarray | None = None, memory: Any = None) -> Act:
        """Draw an action for each env."""

    def step_locals(self, observations: Observations, act: Act) -> dict[str, Any]:
        """The tensors of an `act`, under the names that PPO gives to callbacks. Edits to them reach `store`."""

    def store(
        self, buffer: Any, observations: Observations, act: Act, rewards: np.ndarray, starts: np.ndarray, memory: Any
    ) -> None:
        """Add a step to the buffer."""

    def values(self, observations: Observations, memory: Any = None) -> np.ndarray:
        """One value for each row of observations."""

    def terminal_value(self, observation: Observations, memory: Any = None) -> float:
        """The value of one env's observation."""

    def unroll(self, observations: Observations, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of one env's consecutive observations, and the memory after the last."""

    def serves(self, policy: ActorCriticPolicy) -> bool:
        """Is this still the engine for that policy, whatever a callback did to it? Cheap enough for every step."""

    def train(self, buffer: TreeRolloutBuffer, objective: Objective) -> list[Epoch]:
        """In each epoch, up to one that stops early, take an optimiser step on each minibatch of the trained rows."""
