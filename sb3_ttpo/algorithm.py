"""What the three classes share: the arguments, saving and loading, and how a rollout and an update run."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from inspect import signature
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv
from typing_extensions import Self

from sb3_ttpo import choice, zips
from sb3_ttpo.arguments import check_arguments, check_recurrence
from sb3_ttpo.buffers import DictTreeRolloutBuffer, TreeRolloutBuffer, why_not_searchable, with_trees
from sb3_ttpo.collect import costs
from sb3_ttpo.collect.callbacks import are_onlookers, count_steps, episode_counters, ignore_steps, with_children
from sb3_ttpo.collect.collector import Collector, Learner, Rollout
from sb3_ttpo.collect.policy_state import PolicyState
from sb3_ttpo.collect.runner import Limits, SearchRunner
from sb3_ttpo.collect.single_env import SingleEnvCollector, fits_single_env_loop
from sb3_ttpo.engines import CompiledEngine, Engine, Imitation, Objective, TorchEngine, why_not_fast
from sb3_ttpo.engines.compiled.engine import needs_compiling
from sb3_ttpo.episode import Episode
from sb3_ttpo.imitation import prepare_imitation
from sb3_ttpo.logs import record_search, record_update
from sb3_ttpo.presets import DEFAULT_SEARCH
from sb3_ttpo.sim.errors import SnapshotError
from sb3_ttpo.sim.vector import to_vec_env
from sb3_ttpo.strategies import Strategy
from sb3_ttpo.strategies.auto import Auto


class TreeSearchAlgorithm(OnPolicyAlgorithm):
    """Replaces the collector and the update of a PPO class, which comes after it among a subclass's bases."""

    tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = TreeRolloutBuffer
    dict_tree_buffer_class: ClassVar[type[TreeRolloutBuffer]] = DictTreeRolloutBuffer
    _is_maskable: ClassVar[bool] = False
    _is_recurrent: ClassVar[bool] = False
    _torch_engine: ClassVar[type[TorchEngine]] = TorchEngine
    _action_masks: Callable[[], np.ndarray] | None = None

    rollout_buffer: TreeRolloutBuffer
    # Set by the PPO class.
    batch_size: Any
    n_epochs: int
    clip_range: Any
    clip_range_vf: Any
    normalize_advantage: bool
    target_kl: float | None

    @choice.fills_in_search
    def __init__(
        self,
        policy: Any,
        env: GymEnv | str,
        *args: Any,
        search: str | Strategy = "auto",
        max_searches: int = 1,
        branch_horizon: int | None = None,
        length_penalty: float = 0.6,
        backup: str = "auto",
        search_baseline: str | float = "mean",
        branch_selection: str = "performance_difference",
        branch_weighting: bool = True,
        pessimistic_vf_clip: bool = False,
        fast_mlp: bool | str = "auto",
        snapshot_allowance: float = 1.0,
        max_snapshot_megabytes: float = 1024,
        **kwargs: Any,
    ):
        check_recurrence(policy, self._is_recurrent)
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
        self.zip_format = choice.ZIP_FORMAT
        self.active_backup: str | None = None
        """The backup in use, once ``learn`` has looked at the env."""
        self.torch_path_reason: str | None = None
        """Why the networks run in torch, or None when they run on the fast path."""
        self._engine: Engine | None = None
        self._runner: SearchRunner | None = None
        self._imitation: Imitation | None = None
        self._announced: set[str] = set()
        in_order = dict(zip(list(signature(super().__init__).parameters)[2:], args, strict=False))
        self._picks_device = (in_order | kwargs).get("device", "auto") == "auto"
        super().__init__(policy, env, *args, **kwargs)

    # Which search runs. The model's ``__dict__`` holds its name, as a saved model does.

    @property
    def search(self) -> str | Strategy:
        """The name or the strategy that was given. Assigning one also resets the search arguments to its own."""
        return vars(self)["search"] if self._given_strategy is None else self._given_strategy

    @search.setter
    def search(self, search: str | Strategy) -> None:
        vars(self).update(choice.settings_of(name := choice.name_of(search)), search=name)
        self._given_strategy = self._strategy = search if isinstance(search, Strategy) else None

    @property
    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in DEFAULT_SEARCH}

    @property
    def strategy(self) -> Strategy | None:
        """The strategy that was chosen, or None if search is off."""
        if not self.max_searches:
            return None
        name, state = vars(self)["search"], zips.unpack(vars(self).get(zips.STATE))
        if self._strategy is None:
            self._strategy = choice.build_strategy(name, self._settings, state)
        if state is not None:
            self._strategy.load_state_dict(state)
            del vars(self)[zips.STATE]
        if name in choice.TAKE_SETTINGS:  # They may change at any time.
            self._strategy.settings = self._settings  # type: ignore[attr-defined]
        return self._strategy

    @property
    def _running_strategy(self) -> Strategy | None:
        runner, strategy = self._runner, self.strategy
        has_given_up = runner is not None and runner.simulator.env is self.env and runner.has_given_up
        return None if has_given_up and isinstance(strategy, Auto) else strategy

    @property
    def active_search(self) -> str:
        """What runs now: ``"paper"``, ``"explore"``, ``"pairs"``, ``"peak"``, ``"off"``, or a strategy's class name."""
        if (name := vars(self)["search"]) != "auto":
            return name.rpartition(".")[2] if self.max_searches else "off"
        return strategy.chosen if isinstance(strategy := self._running_strategy, Auto) else "off"

    @property
    def best_episode(self) -> Episode | None:
        """The episode of the highest return on this env so far, from search or not. None until one has ended."""
        in_trees = None if self._runner is None else self._runner.best.episode
        found = [each for each in (getattr(self.strategy, "best_episode", None), in_trees) if each is not None]
        return max(found, key=lambda episode: episode.total_reward, default=None)

    # Setting up, saving and loading.

    def _setup_model(self) -> None:
        check_arguments(self)
        check_recurrence(self.policy_class, self._is_recurrent)
        self._policy_state = PolicyState(self.n_envs)
        is_dict = isinstance(self.observation_space, spaces.Dict)
        tree_class = self.dict_tree_buffer_class if is_dict else self.tree_buffer_class
        if self.rollout_buffer_class is tree_class:
            self.rollout_buffer_class = None
        offered = self.device
        if self._picks_device and self.fast_mlp:
            self.device = th.device("cpu")
        super()._setup_model()
        self._build_buffer(tree_class)
        if offered != self.device:
            if why_not_fast(self, self.fast_mlp) is not None:
                self.device, self.policy = offered, self.policy.to(offered)
                self._build_buffer(tree_class)
            elif self.verbose >= 1:
                print(f"TTPO uses the CPU after all, where it trains this small policy faster than on {offered}")
        self._engine = None
        self._choose_engine()

    def _build_buffer(self, tree_class: type[TreeRolloutBuffer]) -> None:
        given = self.rollout_buffer_class or tree_class
        self._buffer_problem = why_not_searchable(given, tree_class)
        if self._buffer_problem and self.max_searches and vars(self)["search"] != "auto":
            raise TypeError(self._buffer_problem)
        self.rollout_buffer = with_trees(given, tree_class)(
            self.n_steps,
            self.observation_space,
            self.action_space,
            device=self.device,
            gamma=self.gamma,
            gae_lambda=self.gae_lambda,
            n_envs=self.n_envs,
            **self._buffer_options(),
        )

    def _buffer_options(self) -> dict[str, Any]:
        return self.rollout_buffer_kwargs

    @staticmethod
    def _wrap_env(env: Any, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        env = to_vec_env(env) if isinstance(env, VectorEnv) else env
        return OnPolicyAlgorithm._wrap_env(env, verbose, monitor_wrapper)

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        check_arguments(self)
        self._announced.clear()
        if self.env is not None:
            self._follow(self.env)  # The reset that may come next is the first call that we can watch.
        return super()._setup_learn(*args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        # A zip names no class of ours, so that PPO.load opens it anywhere.
        of_search = ["_strategy", "_given_strategy", "_runner", "_imitation", "_buffer_problem", "_action_masks"]
        of_logging = ["active_backup", "torch_path_reason", "_announced", "_picks_device"]
        return [*super()._excluded_save_params(), "_engine", "_policy_state", *of_search, *of_logging]

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save as PPO does, with the search's name and its plain data. A failure leaves an earlier file whole."""
        is_unpacked = self._strategy is not None and zips.STATE not in vars(self)
        if self._strategy is not None and is_unpacked and (state := self._strategy.state_dict()):
            vars(self)[zips.STATE] = zips.pack(state, type(self._strategy).__name__)
        try:
            with zips.replacing(path) as file:
                super().save(file, exclude, include)
        finally:
            if is_unpacked:
                vars(self).pop(zips.STATE, None)

    @classmethod
    def load(cls, path: Any, *args: Any, **kwargs: Any) -> Self:
        """Load as PPO does. ``search=`` replaces the saved search, and a search argument replaces the saved value."""
        saved = zips.saved_attributes(path)
        model = super().load(path, *args, **choice.arguments_for_load(saved, kwargs))
        if isinstance(kwargs.get("search"), Strategy):
            model._given_strategy = model._strategy = kwargs["search"]
        names = {saved.get("search"), vars(model)["search"]}
        if len(names) > 1 and names != {"auto", "explore"}:  # Those two keep the same state.
            vars(model).pop(zips.STATE, None)  # It belongs to the search that was replaced.
        if model._given_strategy is not None:
            model.strategy  # noqa: B018 (It hands the saved state to the caller's object.)
        return model

    # Collecting.

    @contextmanager
    def _releasing_env(self) -> Iterator[None]:
        """However ``learn`` ends, the env is the user's again."""
        try:
            yield
            self._release_env()
        except BaseException:
            self._engine = None  # Ctrl-C can come at any line, so whatever it caught half-way is built anew.
            if self._runner is not None:
                self._runner.recover()
                self._take_observations()
            self._release_env()
            raise

    def _release_env(self) -> None:
        if self._runner is not None:
            self._runner.release()

    def _take_observations(self) -> None:
        """SB3 keeps these two on the model, where callbacks read them. None makes the next ``learn`` reset the env."""
        if self._runner is not None and self._runner.simulator.is_stepped:
            simulator = self._runner.simulator
            self._last_obs, self._last_episode_starts = simulator.observations, simulator.episode_starts

    def _follow(self, env: VecEnv) -> SearchRunner:
        if self._runner is None or self._runner.simulator.env is not env:
            self._release_env()
            self._runner = SearchRunner(env, self.seed)
        try:
            if (strategy := self._running_strategy) is None:
                self._runner.release()  # A callback may have turned search off.
            elif self._buffer_problem:
                raise SnapshotError(self._buffer_problem)
            else:
                self._runner.follow(strategy, self._limits)
        except SnapshotError as fault:
            self._runner.give_up(self.strategy, fault)
        return self._runner

    @property
    def _batch_size(self) -> int:
        return self.batch_size or self.n_steps * self.n_envs

    @property
    def _limits(self) -> Limits:
        def work_per_step(extra_share: float) -> float:
            parameters = sum(parameter.numel() for parameter in self.policy.parameters())
            work = costs.ppo_work(self.n_envs, self.n_epochs, self._batch_size, parameters)
            return (extra_share + (costs.FAST_SHARE if self.torch_path_reason is None else costs.TORCH_SHARE)) * work

        return Limits(self.snapshot_allowance, self.max_snapshot_megabytes, work_per_step)

    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: RolloutBuffer, n_rollout_steps: int
    ) -> bool:
        """Fill the buffer with trunk and branch transitions. Returns False if a callback stopped training."""
        assert isinstance(rollout_buffer, TreeRolloutBuffer)
        self.policy.set_training_mode(False)
        rollout_buffer.reset()
        self._imitation = None
        if self.use_sde:
            self.policy.reset_noise(env.num_envs)
        callback.on_rollout_start()
        callback.update_locals(locals())

        runner = self._follow(env)
        runner.simulator.take_over(self._last_obs, self._last_episode_starts)
        try:
            rollout = self._collect(runner, callback, rollout_buffer)
        except SnapshotError as fault:  # Any step since the last restore is in doubt, so none of this rollout is used.
            runner.give_up(self.strategy, fault)
            rollout_buffer.reset()
            rollout = self._collect(runner, callback, rollout_buffer)
        self._take_observations()
        runner.simulator.hand_over()
        if not rollout.is_full:
            return False
        if (report := runner.end_rollout(rollout_buffer, self._limits)) is not None:
            self.active_backup = rollout_buffer.backup
            if report.imitate is not None:
                engine, memory = self._choose_engine(), self._policy_state.memory
                self._imitation = prepare_imitation(report.imitate, runner.simulator, engine, memory, self._batch_size)
            record_search(self, rollout_buffer, report)
        callback.update_locals(self._loop_variables(rollout.variables))
        callback.on_rollout_end()
        return True

    def _collect(self, runner: SearchRunner, callback: BaseCallback, buffer: TreeRolloutBuffer) -> Rollout:
        simulator, engine, callbacks = runner.simulator, self._choose_engine(), with_children(callback)
        if (is_fast := isinstance(engine, CompiledEngine)) and needs_compiling():
            self._announce("TTPO compiles its fast path, which takes about 10 seconds. Later runs load it from a cache")
        counters, strategy = episode_counters(callbacks), self._running_strategy

        def show_step(variables: dict[str, Any]) -> None:
            callback.update_locals(self._loop_variables(variables))
            for counter in counters:
                counter.locals = counter.locals | {"dones": variables["dones"] & ~simulator.in_branch}

        on_step = callback.on_step if strategy is None else partial(simulator.call_back, callback.on_step)
        is_left_alone = are_onlookers(callbacks)
        learner = Learner(
            engine=(lambda: engine) if is_left_alone else self._serving_engine,
            count_steps=self._count_steps,
            note_infos=self._update_info_buffer,
            before_step=self._take_observations,
            show_step=None if is_left_alone else show_step,
            on_step=None if ignore_steps(callbacks) else on_step,
            action_masks=self._action_masks,
            sde_sample_freq=self.sde_sample_freq if self.use_sde else -1,
        )
        self._policy_state.sde = self.policy.action_dist if self.use_sde else None  # type: ignore[assignment]
        branches = runner.begin_rollout(
            strategy, buffer, self._policy_state, self._limits, self.num_timesteps, self._announce
        )
        if strategy is not None:  # A subclass or a schedule may reach for the env too.
            simulator.expect_callbacks([*callbacks, type(self), self.learning_rate])
        simulator.choose_stepper(may_compile=is_fast)
        is_single = fits_single_env_loop(learner, engine, simulator.env, buffer.buffer_size)
        rollout = (SingleEnvCollector if is_single else Collector)(
            simulator, branches, buffer, engine, learner
        ).collect()
        if learner.on_step is None:
            count_steps(callbacks, buffer.buffer_size, self.num_timesteps)
        return rollout

    def _loop_variables(self, variables: dict[str, Any]) -> dict[str, Any]:
        """What callbacks find in their ``locals``."""
        return variables

    def _count_steps(self, steps: int) -> int:
        self.num_timesteps += steps
        return self.num_timesteps

    def _choose_engine(self) -> Engine:
        """Asked before every rollout and update, since a callback may add a hook or freeze a layer at any time."""
        reason = why_not_fast(self, self.fast_mlp) if self.fast_mlp else "fast_mlp=False"
        if reason is not None and self.fast_mlp is True:
            raise ValueError(f"fast_mlp=True cannot be honoured: {reason}. Use fast_mlp='auto' to train in torch.")
        self.torch_path_reason = reason
        if reason is not None:
            self._announce(f"TTPO runs on the torch path: {reason}")
            self._engine = self._torch_engine(self.policy, self._is_maskable)
        else:
            self._announce("TTPO runs on the fast MLP path (compiled): the policy is a standard one on the CPU")
            if not (isinstance(self._engine, CompiledEngine) and self._engine.serves(self.policy)):
                self._engine = CompiledEngine(self.policy)
        return self._engine

    def _serving_engine(self) -> Engine:
        return self._engine if self._engine is not None and self._engine.serves(self.policy) else self._choose_engine()

    def _announce(self, message: str) -> None:
        if message not in self._announced and hasattr(self, "_logger"):
            self._announced.add(message)
            self.logger.info(message)

    # Learning.

    def train(self) -> None:
        """Update the policy on the trees in the buffer: PPO's update, with each transition's branch weight."""
        if not self.rollout_buffer.trained.any():
            return
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        progress = self._current_progress_remaining
        objective = Objective(
            batch_size=self._batch_size,
            clip_range=float(self.clip_range(progress)),
            clip_range_vf=None if self.clip_range_vf is None else float(self.clip_range_vf(progress)),
            pessimistic_vf_clip=self.pessimistic_vf_clip,
            normalize_advantage=self.normalize_advantage,
            ent_coef=float(self.ent_coef),
            vf_coef=float(self.vf_coef),
            max_grad_norm=float(self.max_grad_norm),
            max_kl=None if self.target_kl is None else 1.5 * self.target_kl,
            imitation=self._imitation,
            n_epochs=self.n_epochs,
        )
        epochs = self._choose_engine().train(self.rollout_buffer, objective)
        self._n_updates += len(epochs)
        if epochs[-1].stopped_early and self.verbose >= 1:
            print(f"Epoch {len(epochs) - 1} ended the update early: KL {epochs[-1].approx_kl[-1]:.2f} passed target_kl")
        record_update(self, epochs, objective)
