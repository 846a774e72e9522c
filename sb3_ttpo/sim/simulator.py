"""A VecEnv whose envs can leave their episodes for a saved state, and come back."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.compat import normalizes_last, original_observations, original_rewards, seed_next_reset
from sb3_ttpo.observations import Observations, take, with_row
from sb3_ttpo.sim.errors import SnapshotError
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.host import Costs, Edit, Host
from sb3_ttpo.sim.objects.kinds import SCALARS
from sb3_ttpo.sim.stack import Stack
from sb3_ttpo.sim.stepping import StepResult, make_stepper
from sb3_ttpo.sim.trial import Trial, on_trial, verify_stack
from sb3_ttpo.sim.verify import SnapshotReport


class _Era:
    """The time between two edits to the envs. It lives as long as a checkpoint of that time does."""


class _Trunk(NamedTuple):
    observation: Observations
    starts_episode: bool
    rows: list[Any]
    rewinds_rng: bool
    """Whether its branch does."""
    era: _Era


class Simulator:
    """Steps, saves and restores the envs of a VecEnv. It knows no buffer and no strategy.

    An env's ordinary stream of episodes is its *trunk*. `start` puts the trunk aside and runs a *branch* from a saved
    state, which monitors and videos don't record. `resume` returns to the trunk.

    Whoever else may change the envs, such as a callback, gets them on their trunks. If they come back changed, all
    checkpoints are void.
    """

    def __init__(self, env: VecEnv):
        self.env = env
        self.observations: Observations = None
        """What the policy sees now. None after half a step, when nobody knows what the env would show."""
        self.episode_starts = np.ones(env.num_envs, dtype=bool)
        """Which envs' next step begins an episode or a branch."""
        self.is_stepped = False
        """Whether those two are ours to keep, from `take_over` to `hand_over`."""
        self.in_branch = np.zeros(env.num_envs, dtype=bool)
        """Replaced, never changed in place, so callbacks may keep it."""
        self.normalizer = unwrap_vec_normalize(env)
        self.can_renormalize = normalizes_last(env)
        self.report: SnapshotReport | None = None
        """Set once the envs have passed the replay test."""
        self.is_attached = False
        self._step: Callable[..., StepResult] = env.step
        self._stack: Any = None
        self._trunks: dict[int, _Trunk] = {}
        self._era: Callable[[], _Era | None] = lambda: None
        self._lent: dict[int, Checkpoint] | None = None  # while the envs are lent, the state of each branch
        self._is_in_callback = self._was_reset = self._callbacks_reach = self._has_watched = False
        self._callbacks: list[Any] | None = None
        self._edit: Edit | None = None
        self._edits = 0

    def __reduce__(self) -> tuple[Any, ...]:
        # Snapshots can't be copied, so a copy of a strategy that keeps its `Task` gets None.
        return type(None), ()

    # Stepping, which works on any VecEnv.

    def take_over(self, observations: Observations, episode_starts: Any) -> None:
        """Go on from these observations. Others may have stepped or reset the env since our last step."""
        self.observations, self.episode_starts, self.is_stepped = observations, episode_starts, True

    def choose_stepper(self, may_compile: bool) -> None:
        """Call it for each rollout, since others may have patched the env."""
        self._step = make_stepper(self.env, may_compile)

    def hand_over(self) -> None:
        """Until `take_back`, callbacks may have the envs, which must be on their trunks."""
        self.is_stepped = False
        if self.is_attached:
            if self._callbacks_reach:
                self.lend()
            self._is_in_callback = True

    def reset(self) -> None:
        self.observations, self.episode_starts = self.env.reset(), np.ones(self.env.num_envs, dtype=bool)

    def step(self, actions: np.ndarray, *taken: Any) -> StepResult:
        """:param taken: the results of the envs' own ``step``, if the caller has made those calls"""
        self.observations = None
        result = self._step(actions, *taken)
        self.episode_starts, self.observations = result[2], result[0]
        return result

    def raw_observations(self) -> Observations:
        """The present observations, before ``VecNormalize``."""
        raw = None if self.normalizer is None else original_observations(self.normalizer)
        return self.observations if raw is None else raw

    def raw_rewards(self, rewards: np.ndarray) -> np.ndarray:
        """The rewards that the last step returned, before ``VecNormalize``."""
        return rewards if self.normalizer is None else original_rewards(self.normalizer)

    def normalize(self, inputs: Observations) -> Observations:
        """What the policy would now see of some ``Segment.inputs``."""
        return self.normalizer.normalize_obs(inputs) if self.normalizer and self.can_renormalize else inputs

    def scale_rewards(self, rewards: np.ndarray) -> np.ndarray:
        return rewards if self.normalizer is None else self.normalizer.normalize_reward(rewards)

    # Following the envs.

    @property
    def stack(self) -> Stack:
        return self._stack

    def attach(self, max_bytes: float = np.inf, forgives: bool = False) -> bool:
        """Follow the envs' calls from now on. Returns False if it had to start afresh, with no checkpoints.

        :param forgives: take any error after a restore for a fault
        :raises SnapshotError: if the envs are out of reach
        """
        base = self.env.unwrapped
        if any(isinstance(hook.tag, Simulator) and hook.tag is not self for hook in Hook.on(base, "set_attr")):
            raise RuntimeError("A model is training on this env, so nothing else can search in it. Use another env.")
        self.is_attached, self._callbacks = True, None
        if not (goes_on := self._stack is not None and self._stack.attach(max_bytes, forgives)):
            self._stack, self.report, self._lent, self._era = Stack(self.env), None, None, lambda: None
            self._stack.attach(max_bytes, forgives)
        return goes_on

    def detach(self) -> None:
        """Leave nothing of ours in the VecEnv."""
        Hook.remove_all([self.env.unwrapped], self)
        if self._stack is not None:
            self._stack.detach()
        self.is_attached = self._is_in_callback = False

    def drop_snapshots(self) -> None:
        """Detach, and start afresh at the next `attach`."""
        self.detach()
        self._stack, self._lent, self.report, self._trunks = None, None, None, {}
        self.in_branch = np.zeros_like(self.in_branch)

    def check(self, after_watching: bool) -> None:
        """Run the replay test, as soon as the envs are ready for it.

        :param after_watching: envs of the user's own must first have been seen through an episode
        :raises SnapshotError: if they can't be restored
        """
        stack = self.stack
        if self.report is None:
            is_ready = [stack.check_layers(), *(host.is_ready(after_watching) for host in stack.hosts)]
            has_watched, self._has_watched = self._has_watched or not (stack.unknown and after_watching), True
            stack.raise_fault()
            self.report = verify_stack(stack, from_reset=False) if all(is_ready) and has_watched else None
            self._forget_lost_trunks()
        stack.raise_fault()

    def check_now(self) -> SnapshotReport:
        """The same, on envs that need not have been reset. One that is restored by replay may be left needing it."""
        self.stack.look_anew()
        self.report = verify_stack(self.stack, from_reset=True)
        return self.report

    def _forget_lost_trunks(self) -> None:
        """Where an env could not be put back, the VecEnv must be reset."""
        if self._trunks or self._stack.poll()[1]:
            self.observations = None

    def begin_rollout(self, allowance: float, max_bytes: float, rng_seed: int | None) -> None:
        """As `Host.begin_rollout`, but ``max_bytes`` is for all processes."""
        for number, host in enumerate(hosts := self.stack.hosts):
            host.begin_rollout(allowance, max_bytes / len(hosts), None if rng_seed is None else rng_seed + number)
        base = self.env.unwrapped
        for name in ("set_attr", "get_attr", "env_method", "reset") if not any(Hook.on(base, "set_attr")) else ():
            Hook(base, name, partial(self._on_call, name), self)

    def end_rollout(self) -> list[Costs]:
        return [host.end_rollout() for host in self.stack.hosts]

    def has_time(self, index: int) -> bool:
        return self.report is not None and (not self.stack.envs or self.stack.envs[index].has_time())

    def can_save(self, index: int) -> bool:
        return self.report is not None and (not self.stack.envs or self.stack.envs[index].can_save())

    def memory_share(self) -> float:
        """Of the process that is nearest to its cap."""
        return max((host.memory_share() for host in self.stack.hosts), default=0.0)

    # Branches.

    def _present_era(self) -> _Era:
        if (era := self._era()) is None:
            self._era = weakref.ref(era := _Era())
        return era

    def save(self, index: int, in_full: bool = False) -> Checkpoint:
        """Call it before acting: a step that ends an episode also resets the env.

        :param in_full: so that a restore needs no replay
        """
        stack, seen = self._stack, take(self.observations, index)
        raw = seen if self.normalizer is None else take(self.raw_observations(), index)
        state = stack.envs[index].save(in_full) if stack.envs else None
        return Checkpoint(index, raw, seen, (state, stack.save_rows(index)), self._present_era())

    @property
    def can_record(self) -> bool:
        """False under layers of the user's own, which may step an env more than once."""
        stack = self._stack
        return bool(stack.envs) and not (stack.unknown or stack.declared or stack.normalizers[1:])

    def record(self, index: int) -> Any:
        """Until `stop_recording`, keep the way to each of an env's states. Call `save_layers` at each step too."""
        stack = self._stack
        return stack.envs[index].record(), [rows.save(index) for rows in stack.normalizers], self._present_era()

    def stop_recording(self, index: int) -> None:
        self._stack.envs[index].stop_recording()

    def save_layers(self) -> list[Any]:
        """The rows of all envs at once, where they can't be worked out afterwards."""
        return [rows.save_all() for rows in self._stack.rows if rows not in self._stack.normalizers]

    def recorded(self, index: int, states: Any, rewards: np.ndarray, layers: Any, raw: Any, seen: Any) -> Checkpoint:
        """What `save` would have given, after the steps of a recording that earned these raw rewards."""
        stack, (recording, first_rows, era), batches = self._stack, states, iter(layers)
        saved = [
            rows.after(first_rows[0], rewards, raw) if rows in stack.normalizers else rows.pick(next(batches), index)
            for rows in stack.rows
        ]
        return Checkpoint(index, raw, seen, (stack.envs[index].recorded(recording, len(rewards)), saved), era)

    def holds(self, checkpoint: Checkpoint) -> bool:
        """Whether it is of these envs, as they now are."""
        return checkpoint.owner is not None and checkpoint.owner is self._era()

    def start(self, index: int, at: Checkpoint, *, rewind_rng: bool = False, renormalize: bool = True) -> bool:
        """Begin a branch. Returns False, with the env on its trunk, where there was no room for a snapshot.

        :param rewind_rng: rewind the env's random generators too, for as long as the branch lasts
        :param renormalize: normalise the checkpoint's observation anew, rather than show what the policy saw then
        :raises SnapshotError: at a fault
        """
        state, rows = at.snapshot
        if not self._leave_trunk(index, rewind_rng, lambda env: env.start_branch(state, rewind_rng)):
            return False
        self.stack.load_rows(index, rows)
        seen = self.normalize(at.observation) if renormalize and self.can_renormalize else at.policy_input
        self._show(index, seen, True)
        return True

    def start_episode(self, index: int, seed: int | None) -> bool:
        """Begin a branch with a reset. A VecEnv resets all its envs at once, so the others are made to skip that."""
        if not self._leave_trunk(index, False, lambda env: env.leave_trunk()):
            return False
        stack, self.observations = self.stack, take(self.observations, slice(None))  # A reset may write to it.
        others = {other: stack.save_rows(other) for other in range(self.env.num_envs) if other != index}
        try:
            stack.set_muted(slice(None), True)
            seed_next_reset(self.env, index, seed)
            for other in others if stack.envs else ():
                stack.envs[other].skip_next_reset()
            self._show(index, take(self.env.reset(), index), True)
        finally:
            seed_next_reset(self.env, index, None)
            for other, rows in others.items():
                stack.load_rows(other, rows)
            stack.set_muted(slice(None), self.in_branch)  # type: ignore[arg-type]
        return True

    def _show(self, index: int, observation: Observations, starts_episode: bool) -> None:
        if self.observations is not None:
            self.observations = with_row(self.observations, index, observation)
            self.episode_starts = with_row(self.episode_starts, index, starts_episode)

    def _leave_trunk(self, index: int, rewinds_rng: bool, leave: Callable[[Any], bool]) -> bool:
        stack, trunk = self.stack, self._trunks.get(index)
        if trunk is None:
            seen, starts_episode = take(self.observations, index), self.episode_starts[index]
            trunk = _Trunk(seen, starts_episode, stack.save_rows(index), rewinds_rng, self._present_era())
            self._trunks[index], self.in_branch = trunk, with_row(self.in_branch, index, True)
            stack.set_muted(index, True)
        self._trunks[index] = trunk._replace(rewinds_rng=rewinds_rng)
        if self.report is not None and stack.check_layers() and (not stack.envs or leave(stack.envs[index])):
            return True
        self.resume(index)
        return False

    def resume(self, index: int) -> None:
        """End a branch, and go on with the trunk. After Ctrl-C it can be called again.

        :raises SnapshotError: at a fault, which makes the branch's steps doubtful
        """
        if (trunk := self._trunks.get(index)) is not None:
            self._put_back(index, trunk)
            self._show(index, trunk.observation, trunk.starts_episode)
            self.in_branch = with_row(self.in_branch, index, False)
            del self._trunks[index]
            self.stack.check_layers()
            self.stack.raise_fault(index)

    def _put_back(self, index: int, trunk: _Trunk) -> None:
        self.stack.set_muted(index, False)
        if self.stack.envs:
            self.stack.envs[index].end_branch()
        self.stack.load_rows(index, trunk.rows)

    def recover(self) -> None:
        """After an error or Ctrl-C at any moment, put every env back on its trunk. Raises the first failure."""

        def recover_one(index: int) -> None:
            with contextlib.suppress(SnapshotError):
                if self._lent is not None and index in self._lent:  # A callback may have changed the trunk since.
                    self._trunks[index] = self._trunks[index]._replace(rows=self.stack.save_rows(index))
                self.resume(index)

        if self._stack is not None and self.is_attached:
            self._is_in_callback = False
            for host in self._stack.hosts:
                with contextlib.suppress(EOFError):
                    host.end_trials()
            try:
                self._stack.for_each(recover_one)
                self._forget_lost_trunks()
            except BaseException:
                self.observations = None
                raise

    # Lending the envs to others.

    def lend(self) -> None:
        """Put every env on its trunk, so that whatever is done to it lasts."""
        if self._lent is None and self._stack is not None:
            branches = {index: self.save(index, in_full=True) for index in self._trunks}
            for index, trunk in self._trunks.items():
                self._put_back(index, trunk)
            self.stack.lend()
            self._lent, self._was_reset = branches, False

    def take_back(self, is_in_rollout: bool = False) -> Edit | None:
        """Go on with the branches, unless the envs were changed: then all that is left to do is to `resume`."""
        self._is_in_callback = False
        if self._lent is None:
            return None
        branches, has_checkpoints = self._lent, self._era() is not None
        edit = self.stack.take_back(is_in_rollout)
        for index in branches:
            self._trunks[index] = self._trunks[index]._replace(rows=self.stack.save_rows(index))
        self._lent = None
        if self._was_reset:
            edit = (edit or Edit(None, is_play=True))._replace(was_reset=True)
        for index, checkpoint in branches.items() if edit is None else ():
            rewinds_rng, (state, rows) = self._trunks[index].rewinds_rng, checkpoint.snapshot
            if self.stack.envs and not self.stack.envs[index].start_branch(state, rewinds_rng):
                edit = Edit(None)
                break
            self.stack.set_muted(index, True)
            self.stack.load_rows(index, rows)
        if edit is not None and (self._edit is None or self._edit.is_play):
            self._edit = edit._replace(voided_states=has_checkpoints and not edit.is_play)
        if edit is not None and not edit.is_play:
            self._era = lambda: None
        return edit

    def pop_edit(self) -> Edit | None:
        """The first since the last call. The replay test is run again after the 1st, 2nd, 4th, ... such call."""
        edit, self._edit = self._edit, None
        if edit is not None and not edit.is_play:
            self._edits += 1
            self.report = None if self._edits.bit_count() == 1 else self.report
        return edit

    def expect_callbacks(self, callers: list[Any]) -> None:
        """Find out whether these can reach the envs other than through the VecEnv's methods."""
        if self._callbacks is None or list(map(id, callers)) != list(map(id, self._callbacks)):
            hosts = [host for host in self.stack.hosts if isinstance(host, Host)]
            self._callbacks_reach = any(host.is_reached_by(callers, self.env.unwrapped) for host in hosts)
            self._callbacks = callers

    def call_back(self, callback: Callable[[], bool]) -> bool:
        """Run a callback between two steps. The envs are lent to it only if it reaches for them, until `take_back`."""
        if self._callbacks_reach:
            self.lend()
        self._is_in_callback = True
        if not (goes_on := callback()):
            self.take_back(is_in_rollout=True)
        return goes_on

    def _on_call(self, name: str, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not self._is_in_callback or (name == "env_method" and args[:1] in (("action_masks",), ("render",))):
            return method(*args, **kwargs)
        is_local = isinstance(self.stack.hosts[0], Host) if self.stack.hosts else True
        if name == "get_attr" and self._lent is None:  # Only by way of a mutable result can it lead to an edit.
            results = method(*args, **kwargs)
            if not is_local or SCALARS.issuperset(map(type, results)):
                return results
        self.lend()
        self._was_reset |= name == "reset"
        results = method(*args, **kwargs)
        if name.startswith(("get", "env")) and is_local and not SCALARS.issuperset(map(type, results or ())):
            self._callbacks_reach, self._callbacks = True, None  # It may keep what it got, until we look again.
        return results

    # Planning.

    @contextlib.contextmanager
    def trial(self, has_masks: bool) -> Iterator[Trial]:
        """Inside this block the envs may be played at will. Afterwards they are as they were found."""
        self.attach()
        try:
            self.stack.look_anew()
            with on_trial(self.stack, has_masks) as trial:
                yield trial
        finally:
            self._let_go()

    def check_for_planning(self) -> SnapshotReport:
        self.attach()
        try:
            return self.check_now()
        finally:
            self._let_go()

    def _let_go(self) -> None:
        """Detach, unless the envs can only be restored by having been followed."""
        if self.report is None or not any(env.needs_following for env in self.stack.envs):
            self.detach()
