"""What a search strategy is told, and what it may ask for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.observations import Observations
from sb3_ttpo.sim.verify import SnapshotReport
from ttpo_core.checks import check_count

Ending = Literal["terminated", "truncated", "paused"]


@dataclass(frozen=True, kw_only=True)
class Task:
    """The env and the settings of the rollout that is about to be collected."""

    n_envs: int
    n_steps: int
    num_timesteps: int
    continues: bool
    """Whether the envs go on from the last segments that were observed. If not, running episodes have gone unseen."""
    observation_space: spaces.Space
    """The env's own, before any wrapper above ``VecNormalize``."""
    action_space: spaces.Space
    gamma: float
    gae_lambda: float
    check: SnapshotReport
    """The result of the env's replay test, which says whether it is deterministic."""
    rng: np.random.Generator
    """Seeded with the model's seed, and apart from the streams that PPO uses."""
    scale_rewards: Callable[[np.ndarray], np.ndarray]
    """Puts the env's rewards on the scale that the critic learns."""
    announce: Callable[[str], None]
    """Writes a line to the model's log, once in each ``learn`` call."""
    has_time: Callable[[int], bool]
    """Whether an env's snapshots are within their allowance of work. While they are not, start no branch there."""
    can_save: Callable[[int], bool]
    """Whether they are also within their memory. Ask it once for an episode or a branch, not at each step."""
    memory_share: Callable[[], float]
    """How much of that memory is in use, from 0 to 1, in the env that uses most."""
    is_recurrent: bool = False
    """Whether the policy has a memory. See ``Restart.past`` and ``Examples.starts``."""


class Step(NamedTuple):
    """The states in which the envs are about to act. Each field has one entry for each env."""

    observations: Observations
    """Before ``VecNormalize``."""
    values: np.ndarray
    """The critic's."""
    rewards: Sequence[float]
    """Of the steps that led here, before ``VecNormalize``. Meaningless in the first state of a segment."""
    episode_starts: np.ndarray
    """Whether the state is the first of an episode or of a branch."""
    in_branch: np.ndarray


class NewEpisode(NamedTuple):
    """A start for a branch: the first state of a fresh episode. The trunk's own episode waits meanwhile."""

    seed: int | None = None


@dataclass(frozen=True, eq=False)
class Restart:
    """A request for a branch.

    :param at: the state to start from, or ``NewEpisode()``
    :param steps: stop after so many steps. None runs to the end of the episode. The end of the rollout stops it too.
    :param act: given the observation and the action mask (or None), returns an action in the policy's place. Such
        steps count towards ``total_timesteps``, but are not trained on.
    :param new_tree: root a tree of its own. Otherwise the branch joins the tree that ``at`` lies in, if ``at`` is a
        trained step of this rollout.
    :param same_luck: meet the random numbers that followed ``at``, rather than fresh ones. Set the strategy's
        ``repeats_luck`` too.
    :param past: the ``Segment.inputs`` from the episode's start up to ``at``. A recurrent policy computes its memory
        from them anew. Without them it takes the checkpoint's, which is stale if that is from an earlier rollout.
    """

    at: Checkpoint | NewEpisode
    steps: int | None = None
    act: Callable[[Observations, np.ndarray | None], Any] | None = None
    new_tree: bool = False
    same_luck: bool = False
    past: Observations = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.at, Checkpoint | NewEpisode):
            raise TypeError(f"Restart(at={self.at!r}) is no saved state. Pass a value of `segment.checkpoints`.")
        if self.steps is not None:
            check_count("steps", self.steps, minimum=1)


class Segment(Protocol):
    """Consecutive steps of one env: a branch, or a stretch of the trunk. Arrays have one entry for each step."""

    env: int
    first_row: int
    """How many steps of this rollout its env had taken before it."""
    restart: Restart | None
    """The request that began this branch. None on the trunk."""
    checkpoints: dict[int, Checkpoint]
    """The states that ``keep`` asked for, by step."""
    ending: Ending
    """``"paused"`` if the episode is not over."""
    ends_rollout: bool
    last_value: float
    """The critic's value after the last step, or 0 if the episode is over or the branch is not trained on."""
    starts_episode: bool
    """Whether a segment of the trunk begins with the first state of an episode."""
    last_observation: Observations
    """For a paused segment, the state that it paused in, before ``VecNormalize``."""

    def __len__(self) -> int: ...

    def save_last_state(self) -> Checkpoint:
        """Save the state that a paused segment is in, so that a branch can go on from it. Call it in ``observe``."""

    @property
    def inputs(self) -> Observations:
        """The observations in the form that `Examples` takes: raw, unless a frame stack lies above ``VecNormalize``."""

    @property
    def action_masks(self) -> np.ndarray | None:
        """None without masking."""

    @property
    def observations(self) -> Observations:
        """The state before each step, before ``VecNormalize``."""

    @property
    def actions(self) -> np.ndarray:
        """As the env got them."""

    @property
    def rewards(self) -> np.ndarray:
        """Before ``VecNormalize``."""

    @property
    def training_rewards(self) -> np.ndarray:
        """As the critic learns them: normalised, and with the bootstrap of a time limit."""

    @property
    def values(self) -> np.ndarray:
        """The critic's."""


class Examples(NamedTuple):
    """Steps for the next update to imitate, where their return beats the critic's value. The rows are a `Segment`'s."""

    inputs: Observations
    actions: np.ndarray
    returns: np.ndarray
    """Discounted, from rewards that ``Task.scale_rewards`` has scaled."""
    action_masks: np.ndarray | None = None
    weight: float = 1.0
    """Of their mean negative log-probability in the loss."""
    starts: np.ndarray | None = None
    """For a recurrent policy, the rows are episodes from their first state on, and this flags each first state. A row
    with the return ``-inf`` is only remembered."""


@dataclass(frozen=True)
class Report:
    """What a strategy has to say about a rollout.

    :param figures: logged under ``search/``
    :param idle_warning: why search has not fired for a long time, and the remedy
    :param imitate: steps for the next update to imitate
    :param baselines: segments of this rollout, each with what to take from its steps' advantages. Value targets stay.
    :param bonuses: segments of this rollout, each with what to add to its steps' training rewards. Only advantages and
        value targets show it.
    """

    figures: Mapping[str, Any] = field(default_factory=dict)
    idle_warning: str | None = None
    imitate: Examples | None = None
    baselines: Sequence[tuple[Segment, np.ndarray]] = ()
    bonuses: Sequence[tuple[Segment, np.ndarray]] = ()


class Strategy:
    """Decides which states are saved, and where branches start. Subclass it, and pass an instance as ``search=``.

    It lasts across rollouts and ``learn`` calls, and so may the checkpoints that it holds. Most strategies need only
    `keep`, `observe` and `next_start`.
    """

    backup = "none"
    """What a fork passes to the steps before it: ``"none"``, ``"mean"`` or ``"max"``."""
    branch_weighting = False
    """Whether siblings share their parent's weight."""
    keeps_whole_segments = False
    """If True, what `keep` says of a segment's first state holds for all its states, which is far cheaper."""
    repeats_luck = False
    """Whether it asks for ``same_luck``. Each env then gets a stream of its own from the global generators it uses."""
    extra_time = 0.3
    """The share of PPO's time by which its snapshots may make training slower than PPO's."""

    def begin_rollout(self, task: Task) -> None:
        """A rollout begins, with every env on its trunk."""

    def keep(self, step: Step) -> Sequence[bool] | np.ndarray:
        """Which envs' states to save now. They arrive in ``segment.checkpoints``."""
        return [False] * len(step.values)

    def observe(self, segment: Segment) -> None:
        """A segment has ended. Every step belongs to one segment."""

    def next_start(self, env: int) -> Restart | None:
        """What an env does next, at the start of a rollout and after each segment. None goes on with the trunk."""
        return None

    def trunk_steps(self, env: int) -> int | None:
        """How long the trunk's next segment may be. None runs it to the end of the episode."""
        return None

    def end_rollout(self) -> Report:
        """The buffer is full, and every segment has been observed."""
        return Report()

    def forget_states(self) -> None:
        """The env is new or was edited, so all checkpoints are void. It is also called before the first rollout."""

    def state_dict(self) -> dict[str, Any]:
        """What a saved model keeps of this strategy: only numbers, text, lists, dicts and NumPy arrays."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up what `state_dict` gave."""
