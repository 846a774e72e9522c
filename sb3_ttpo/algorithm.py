"""The arguments, the buffer and the update that ``TTPO`` and ``MaskableTTPO`` share."""

from typing import Any, ClassVar

from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import GymEnv

from sb3_ttpo.arguments import check_arguments, refuse_recurrent
from sb3_ttpo.buffers import DictTreeRolloutBuffer, TreeRolloutBuffer, with_trees
from sb3_ttpo.choice import fills_in_search
from sb3_ttpo.collect.costs import CostReporter
from sb3_ttpo.engines import Epoch, Objective
from sb3_ttpo.engines.compiled.eligibility import would_be_faster_on_the_cpu
from sb3_ttpo.logs import record_update
from sb3_ttpo.rollouts import RolloutCollecting
from sb3_ttpo.strategies import Strategy
from ttpo_core.advice import advise


class TreeSearchAlgorithm(RolloutCollecting):
    """Replaces the collector and the update of a PPO class, which comes after it among a subclass's bases."""

    tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = TreeRolloutBuffer
    dict_tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = DictTreeRolloutBuffer
    _has_advised_cpu = False

    rollout_buffer: TreeRolloutBuffer
    # Set by the PPO class.
    batch_size: Any
    n_epochs: int
    clip_range: Any
    clip_range_vf: Any
    normalize_advantage: bool
    target_kl: float | None

    @fills_in_search
    def __init__(
        self,
        policy: Any,
        env: GymEnv | str,
        *args: Any,
        search: str | Strategy = "auto",
        max_searches: int = 7,
        branch_horizon: int | None = None,
        length_penalty: float = 0.6,
        backup: str = "none",
        search_baseline: str | float = "zero",
        branch_selection: str = "peak",
        branch_weighting: bool = False,
        pessimistic_vf_clip: bool = False,
        fast_mlp: bool | str = "auto",
        snapshot_allowance: float = 1.0,
        max_snapshot_megabytes: float = 1024,
        **kwargs: Any,
    ):
        refuse_recurrent(policy)
        self.search = search
        self.max_searches = max_searches
        self.branch_horizon = branch_horizon
        self.length_penalty = length_penalty
        self.backup = backup
        self.search_baseline = search_baseline
        self.branch_selection = branch_selection
        self.branch_weighting = branch_weighting
        self.pessimistic_vf_clip = pessimistic_vf_clip
        self.fast_mlp = fast_mlp
        self.snapshot_allowance = snapshot_allowance
        self.max_snapshot_megabytes = max_snapshot_megabytes
        self.active_backup: str | None = None
        """The backup in use, once ``learn`` has looked at the env."""
        self.torch_path_reason: str | None = None
        """Why the networks run in torch, or None when they run on the fast path."""
        self._engine = None
        self._simulator = None
        self._searching = None  # the strategy whose checkpoints belong to that simulator
        self._unrestorable = None  # the env that the default has given up searching
        self._imitation = None
        self._announced = set()
        self._cost_reporter = CostReporter()
        super().__init__(policy, env, *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        # A zip names no class of ours, so that PPO.load opens it anywhere.
        of_learning = ["_engine", "_simulator", "_searching", "_unrestorable", "_search_rng", "_imitation"]
        of_logging = ["active_backup", "torch_path_reason", "_announced", "_cost_reporter", "_has_advised_cpu"]
        return [*super()._excluded_save_params(), *of_learning, *of_logging]

    def _setup_model(self) -> None:
        check_arguments(self)
        self._check_search()
        refuse_recurrent(self.policy_class)
        is_dict = isinstance(self.observation_space, spaces.Dict)
        tree_class = self.dict_tree_buffer_class if is_dict else self.tree_buffer_class
        if self.rollout_buffer_class is tree_class:
            self.rollout_buffer_class = None
        super()._setup_model()
        assert self.rollout_buffer_class is not None
        self.rollout_buffer = with_trees(self.rollout_buffer_class, tree_class, self.max_searches > 0)(
            self.n_steps,
            self.observation_space,
            self.action_space,
            device=self.device,
            gamma=self.gamma,
            gae_lambda=self.gae_lambda,
            n_envs=self.n_envs,
            **self.rollout_buffer_kwargs,
        )
        self._engine = None
        self._choose_engine()

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        check_arguments(self)
        self._check_search()
        self._announced.clear()
        if self.fast_mlp and not self._has_advised_cpu and would_be_faster_on_the_cpu(self):
            self._has_advised_cpu = True
            advise(
                f"This policy is small, so TTPO trains it several times faster with device='cpu' than on {self.device}."
            )
        if self.env is not None:  # The reset that may follow is the first call that we can watch.
            self._follow(self.env)
        return super()._setup_learn(*args, **kwargs)

    def train(self) -> None:
        """Update the policy on the trees in the buffer: PPO's update, with each transition's branch weight."""
        if not self.rollout_buffer.trained.any():
            return
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        progress = self._current_progress_remaining
        objective = Objective(
            batch_size=self.batch_size or self.n_steps * self.n_envs,
            clip_range=float(self.clip_range(progress)),
            clip_range_vf=None if self.clip_range_vf is None else float(self.clip_range_vf(progress)),
            pessimistic_vf_clip=self.pessimistic_vf_clip,
            normalize_advantage=self.normalize_advantage,
            ent_coef=float(self.ent_coef),
            vf_coef=float(self.vf_coef),
            max_grad_norm=float(self.max_grad_norm),
            max_kl=None if self.target_kl is None else 1.5 * self.target_kl,
            imitation=self._imitation,
        )
        engine = self._choose_engine()
        epochs: list[Epoch] = []
        for number in range(self.n_epochs):
            epochs.append(engine.train_epoch(self.rollout_buffer, objective))
            self._n_updates += 1
            if epochs[-1].stopped_early:
                if self.verbose >= 1:
                    print(f"Epoch {number} ended the update early: KL {epochs[-1].approx_kl[-1]:.2f} passed target_kl")
                break
        record_update(self, epochs, objective)
