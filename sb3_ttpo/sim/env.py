"""One env under the rule: it is restored only while all that it can reach is in its snapshot or unchanged."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any, Protocol

import gymnasium as gym

from sb3_ttpo.sim import io_watch, recorders, replay
from sb3_ttpo.sim.budget import BRANCH_MEMORY, MAX_CREDIT, Credit, Memory
from sb3_ttpo.sim.errors import REPLAY_REMEDY, NoRoom, SnapshotError
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects import mujoco_state
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.objects.graph import Survey
from sb3_ttpo.sim.objects.packages import is_unknown_c
from sb3_ttpo.sim.objects.rngs import RngStates, is_statistics, read_rngs, reseed, write_rngs
from sb3_ttpo.sim.outside import Outside
from sb3_ttpo.sim.restorer import MAX_CALLS, Recording, Restorer, State
from sb3_ttpo.sim.traits import BOX2D_STEP, Traits, traits_of
from sb3_ttpo.sim.verify import ActionSampler

WATCH_STEPS = 1000  # of an episode that does not end


class Process(Protocol):
    """What an env needs of its `host.Host`."""

    catalogue: TypeCatalogue
    memory: Memory
    outside: Outside
    envs: list[Any]
    fault: SnapshotError | None
    is_stale: bool
    forgives: bool

    def fail(self, fault: SnapshotError) -> None: ...
    def check(self, snapshot: Any = None) -> bool: ...


class _Prevented(BaseException):
    """Stops a branch before its I/O. It is no `Exception`, so that the env does not catch it."""


class EnvSimulator(Restorer):
    """An env's ordinary stream of episodes is its *trunk*. It waits while the env is in a *branch*.

    Its methods report no fault themselves, but note it in the host.
    """

    def __init__(self, env: gym.Env, host: Process) -> None:
        super().__init__(env, host.catalogue, host.memory, host.outside.rngs)
        self.host, self.credit, self.traits = host, Credit(), Traits()
        self.steps = self.episodes = self.tested_steps = 0
        self.seconds = 0.0
        self.trunk: State | None = None
        self.is_lost = False
        """Whether it could not return to its trunk, and so must be reset."""
        self.is_verified = self.is_on_trial = self.is_by_hand = self.was_reset = self.skips_next_reset = False
        self.is_watched = False
        """Whether it waits for its replay test."""
        self.must_replay = self._may_stop = False
        self.reset_to: State | None = None
        """If set, a reset goes back to this state, and so uses up no episode."""
        self.lacked: str | None = None
        """``"time"`` or ``"memory"``, if search was held back in this rollout."""
        self._saves, self._restores, self._spacing, self._work = 256.0, 1.0, 0.0, 0.0
        self._steps_at_save = 0
        self._here: State | None = None  # the latest save, until the env moves
        self._before_rewind: tuple[RngStates, RngStates] | None = None
        self._observation: Any = None
        self._recording: Recording | None = None
        self._is_plain = False  # whether its actions alone lead from a snapshot to a later state

    def attach(self) -> None:
        super().attach()
        Hook(self.env, "reset", self._on_outermost_reset, self)
        # A layer that the user vouches for may do I/O. Those inside it are watched again.
        for outer, layer in zip([None, *self.layers], self.layers, strict=False):
            for name in ("step", "reset") if self._may_do_io(layer) or self._may_do_io(outer) else ():
                Hook(layer, name, partial(self._watch_layer, self._may_do_io(layer)), self)
        self._is_first_trusted = self._may_do_io(recorders.first_stepped_layer(self.layers))

    def detach(self) -> None:
        self._recording = None
        super().detach()

    def _may_do_io(self, layer: Any) -> bool:
        return self.catalogue.declaration_of(type(layer)).is_trusted or hasattr(type(layer), "on_branch")

    def classify(self, survey: Survey) -> None:
        """Decide how it is restored, or that it can't be."""
        self.traits = traits = traits_of(self.layers, survey, self.host.outside, self.catalogue, self.must_replay)
        for obj in [] if traits.trusts_replay else survey.roles["external"]:
            problem = f"`{survey.name(obj)}` is a `{type(obj).__name__}`, which reaches outside the env"
            self.host.fail(self.refusal(problem, survey.way_to(obj)[0]))
        self.graph.kinds |= mujoco_state.kinds_for(self.host.outside.code.names, traits.is_library, self.graph.kinds)
        if (needs_replay := traits.why_replayed is not None) != self.needs_replay:
            self.needs_replay = needs_replay
            self.log_from(None)
        self.compares_replays = not traits.is_noisy and (needs_replay or not traits.is_library)
        self._is_plain = traits.is_library and traits.is_whole and not (self.needs_following or self.has_masks)

    # Each call of the env.

    def _on_step(self, step: Callable[..., Any], action: Any) -> Any:
        if self._is_inside:
            return step(action)
        is_plain = self._is_plain and not self.outside_rngs
        if (recording := self._recording) is not None:
            if (count := len(recording.calls)) >= recording.next_save or not is_plain:
                recording.states[count] = self.save(in_full=is_plain)
                recording.next_save = count + self._spacing
                if is_plain:
                    self.log_from(None)
            recording.calls.append(replay.plain_step(action))
        if not is_plain or self.n_calls >= MAX_CALLS:
            return self._on_call("step", step, action)
        # What `_on_call` comes to for most envs of the libraries, whose steps take only microseconds.
        self._here = None
        self.steps += 1
        if (start := self.start) is None:
            return step(action)
        self._latest.append(replay.plain_step(action))
        self.start, self.n_calls = None, self.n_calls + 1  # A call that fails ends the log.
        result, self.start = step(action), start
        return result

    def _on_outermost_reset(self, reset: Callable[..., Any], **kwargs: Any) -> Any:
        if self.reset_to is not None:
            self.go_to(self.reset_to, rewind_rng=False)
            return self.any_observation(), {}
        if self.skips_next_reset:
            self.skips_next_reset = False
            return self.any_observation(), {}
        result = reset(**kwargs)
        if self._observation is None:
            self._observation = copy.deepcopy(result[0])
        return result

    def any_observation(self) -> Any:
        """For a call that is left out. A restore follows, so no policy acts on it, but a normaliser sees it."""
        if self._observation is None:
            self._observation = ActionSampler(self.env.observation_space).draw()
        return copy.deepcopy(self._observation)

    def _before_reset(self) -> None:
        self.was_reset = True
        self.log_from(None)
        # A simulator in C is often built at the first reset, and making that call again would build a second one.
        is_built = self._observation is not None or self.steps or replay.has_box2d_world(self.layers[-1])
        is_wanted = self.in_branch or self.credit.balance(self.steps) >= 0
        if self.needs_replay and (is_built or self.traits.trusts_replay) and is_wanted:
            self.log_from(self.try_snapshot(1.0 if self.trunk is None else BRANCH_MEMORY))

    def _run(self, name: str, method: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        self._here = None
        if self.private_rngs:
            method = partial(self._with_private_rngs, method)
        tallies = self.host.outside.tallies
        if self.traits.is_library:
            result = method(*args, **kwargs)
        elif tallies.places and (self.trunk is not None or (self.is_on_trial and not self.is_by_hand)):
            result = tallies.without_trace(self._run_watched, name, method, args, kwargs)
        else:
            result = self._run_watched(name, method, args, kwargs)
        if name == "step":
            self.steps += 1
            if result[2] or result[3]:
                self.episodes += 1
                self.skips_next_reset = self.trunk is not None and not self.is_on_trial and not self._may_reset_freely
        return result

    @property
    def _may_reset_freely(self) -> bool:
        return self.traits.is_whole and self.host.fault is None and (self.traits.is_library or not self.needs_replay)

    def _run_watched(self, name: str, method: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        host, may_stop = self.host, (self.trunk is not None or self.is_on_trial) and name != "action_masks"
        if host.fault is not None:
            return self._stand_in(name) if may_stop else method(*args, **kwargs)
        # Before the first restore, what lies outside is compared after most calls.
        compares = self.is_watched and self.steps > 0 and self.steps % (1 + host.outside.snapshot.work // 50) == 0
        if compares and host.is_stale:
            host.outside.accept()
        unreadable = (
            self._unreadable() if name == "reset" and self.needs_replay and not self.traits.trusts_replay else []
        )
        try:
            self._may_stop = may_stop
            listener = None if self._is_first_trusted else self._on_io
            result = io_watch.watched(listener, method, *args, **kwargs)
        except _Prevented:
            return self._stand_in(name)
        except Exception as error:
            if not (may_stop and host.forgives):
                raise
            host.fail(self.refusal(f"after a restore, its {name} raised {error!r}"))
            return self._stand_in(name)
        if compares and (changed := host.outside.first_change()) is not None:
            host.fail(self.refusal_for(changed))
        if unreadable:
            self._check_renewed(unreadable)
        return result

    def _watch_layer(self, is_trusted: bool, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return io_watch.watched(None if is_trusted or not self._is_inside else self._on_io, method, *args, **kwargs)

    def _on_io(self, event: str) -> None:
        self.host.fail(self.refusal(f"its step or reset does I/O ({event})"))
        if self._may_stop and self._can_go_back():
            raise _Prevented

    def _stand_in(self, name: str) -> Any:
        """It ends the branch. The fault is raised at the next restore, and the step is never trained on."""
        return (self.any_observation(), {}) if name == "reset" else (self.any_observation(), 0.0, True, False, {})

    def _unreadable(self) -> list[Any]:
        """A replay brings these back only if the reset makes them anew. Known simulators are cleared in place."""
        roles = self.survey().roles
        return [*roles["iterator"], *roles["file"], *filter(is_unknown_c, roles["opaque"])]

    def _check_renewed(self, unreadable: list[Any]) -> None:
        survey = self.survey()
        for obj in (each for each in unreadable if id(each) in survey.objects and not getattr(each, "closed", False)):
            problem = f"`{survey.name(obj)}` is a `{type(obj).__name__}` that outlives a reset. {REPLAY_REMEDY}"
            self.host.fail(self.refusal(problem, survey.way_to(obj)[0]))

    # Saving and restoring.

    def is_ready(self, after_watching: bool) -> bool:
        """Whether the replay test may begin."""
        has_been_seen = self.traits.is_library or self.episodes > 0 or self.steps >= WATCH_STEPS
        return self.can_be_saved and (has_been_seen or not after_watching)

    def has_time(self) -> bool:
        return self.is_verified and self.host.fault is None and self.can_be_saved and self._can_pay("time")

    def can_save(self) -> bool:
        return self.has_time() and self._can_pay("memory")

    @property
    def is_overdrawn(self) -> bool:
        """Whether even looking for a callback's edits must stop."""
        return self.credit.balance(self.steps) < -MAX_CREDIT

    def _can_pay(self, what: str) -> bool:
        can_pay = self.credit.balance(self.steps) >= 0 if what == "time" else self.memory.share < 0.9
        self.lacked = self.lacked if can_pay else what
        return can_pay

    def try_snapshot(self, part_of_memory: float) -> State | None:
        if not self.host.check():
            return None
        started, was_replayed = perf_counter(), self.needs_replay
        try:
            state = self.snapshot(part_of_memory)
        except NoRoom:
            self.graph.forget()
            self.lacked = "memory"
            return None
        except Exception as error:  # An object that we can't make sense of must not end the training.
            if not self.host.forgives:
                raise
            self.host.fail(self.refusal(f"saving it raised {error!r}"))
            return None
        self._work = state.snapshot.work + self.host.outside.snapshot.work
        self._spend(self._work, started)
        return state if self.host.check(state.snapshot) and was_replayed == self.needs_replay else None

    def _spend(self, work: float, started: float) -> None:
        self.credit.spend(work, self.steps)
        self.seconds += perf_counter() - started

    def save(self, in_full: bool = False) -> State | None:
        """None if that can't be done now.

        :param in_full: so that a restore needs no replay, if the env can do without one
        """
        self._saves += 1
        calls_apart, self._steps_at_save = (self.steps - self._steps_at_save) * (1 + self.has_masks), self.steps
        if self.host.is_stale:
            self.host.check()
        is_logged = self.start is not None
        if self.needs_replay or (is_logged and not in_full and self.n_calls < self._spacing):
            state = self.logged_state() if is_logged else None
        elif self.can_be_saved and (state := self.try_snapshot(1.0 if in_full else BRANCH_MEMORY)) is not None:
            # With snapshots this far apart, saves and replays cost about the same, and least in all.
            self._spacing = math.sqrt(2 * self._work / self.traits.step_work * self._saves / self._restores)
            # A log serves only a save that comes sooner than that, or one for which memory is short.
            may_need_log = self._spacing >= max(calls_apart, 1) + 1 or self.memory.used > self.memory.limit / 4
            self.log_from(state if may_need_log and self.traits.is_whole and self.held_action is None else None)
        else:
            state = self.logged_state() if self.start is not None and not self.needs_replay else None
        self._here = state
        return state

    def record(self) -> Recording:
        """Until `stop_recording`, each step first adds to it."""
        self._recording = Recording()
        return self._recording

    def stop_recording(self) -> None:
        if self._recording is not None:
            self._saves += len(self._recording.calls) - len(self._recording.states)
        self._recording = None

    recorded = staticmethod(Recording.state_before)

    def end_logs(self) -> None:
        """Others have had the env, and may have drawn from its generators."""
        if not self.needs_replay:
            self.log_from(None)
        if self._recording is not None:
            self._recording.next_save = 0

    def leave_trunk(self) -> bool:
        """Put the trunk aside, if it is not already. Returns False if that can't be done now."""
        if self.trunk is None and self.is_verified:
            self.trunk = self.save(in_full=True)
            self.set_in_branch(self.trunk is not None)
        return self.trunk is not None and self.host.check()

    def start_branch(self, state: State | None, rewind_rng: bool) -> bool:
        """Returns False if that can't be done now.

        :param state: None if it could not be saved
        :param rewind_rng: meet the random numbers that followed the state, for as long as the branch lasts
        """
        is_there = state is self._here and not rewind_rng
        if state is None or not self.leave_trunk():
            return False
        if not is_there:
            self._restores, self._saves = 0.95 * self._restores + 1, 0.95 * self._saves
        return is_there or self.go_to(state, rewind_rng)

    def end_branch(self, rewind_rng: bool = False) -> None:
        """Return to the trunk. After Ctrl-C it can be called again."""
        if self.trunk is not None:
            self.is_lost |= not (self.undo_outside() and self.go_to(self.trunk, rewind_rng, lasts=True))
            self.trunk = None
        self.skips_next_reset = False
        if self.in_branch:
            self.set_in_branch(False)

    def undo_outside(self) -> bool:
        """Returns whether what lies outside is as it was, now."""
        if not self.host.check():
            if not self._can_go_back():
                return False
            self.host.outside.snapshot.write(with_rngs=False)
        return True

    def _can_go_back(self) -> bool:
        """What lies outside can be written back too, unless another env's steps may have changed it."""
        is_alone = len(self.host.envs) == 1 or self.is_on_trial
        return is_alone or self.host.outside.first_change() is None

    def go_to(self, state: State, rewind_rng: bool, lasts: bool = False) -> bool:
        """:param lasts: False undoes the rewind at the next restore, or later steps would get numbers that were used"""
        started, replayed = perf_counter(), self.replayed_steps
        self._here, self.skips_next_reset = None, False
        if self._before_rewind is not None:
            own, self.private_rngs = self._before_rewind
            write_rngs(own)
        self._before_rewind = None
        if rewind_rng and not lasts:
            own = [rng for rng in self.own_rngs(state) if not is_statistics(rng)]
            self._before_rewind = read_rngs(own), self.private_rngs
            if len(state.rngs) == len(self.private_rngs):  # The state may be older than the private streams.
                self.private_rngs = state.rngs
        try:
            self.host.outside.tallies.without_trace(self.restore, state, rewind_rng)
        except SnapshotError as error:
            self.host.fail(error)
            return False
        steps = self.replayed_steps - replayed + (state.simulator_parts is not None)
        # Only the default has promised never to be slower than PPO.
        step_work = self.traits.step_work if self.host.forgives else min(self.traits.step_work, BOX2D_STEP)
        self._spend(state.snapshot.work + self.host.outside.snapshot.work + step_work * steps, started)
        return True

    def use_private_rngs(self, seed: int | None) -> None:
        """The policy and other envs draw from a global generator too, so rewinding that would not repeat this env's.

        :param seed: None lets the env draw from everybody's generators again
        """
        rngs: Sequence[Any] = [] if seed is None else self.outside_rngs
        if len(rngs) != len(self.private_rngs):
            public = read_rngs(rngs)
            try:
                reseed(rngs, seed or 0)
                self.private_rngs = read_rngs(rngs)
            finally:
                write_rngs(public)

    def save_by_hand(self) -> State | None:
        state = self.save(in_full=True)
        self.raise_unless(state is not None)
        return state

    def restore_by_hand(self, state: State | None, rewind_rng: bool) -> None:
        if state is not None and self.host.check():
            self.go_to(state, rewind_rng, lasts=True)
        self.raise_unless(state is not None)

    def refusal_for(self, changed: Any) -> SnapshotError:
        outside = self.host.outside
        return self.refusal(f"{outside.name(changed)} has changed", outside.layer_reaching(changed))

    def too_large(self) -> SnapshotError:
        return SnapshotError(
            f"A few snapshots of {type(self.layers[-1]).__name__} take more than the {self.memory.limit / 2**20:g} MB "
            "that this process may use. Raise max_snapshot_megabytes, or make constant arrays read-only."
        )

    def raise_unless(self, is_saved: bool) -> None:
        if self.host.fault is not None:
            raise self.host.fault
        if not is_saved and self.can_be_saved:
            raise self.too_large()
        if not is_saved:
            why = self.traits.why_replayed or "the emulator has sticky actions"
            raise SnapshotError(
                f"{type(self.layers[-1]).__name__} is restored by replay, since {why}. It must be reset before a save."
            )

    def skip_next_reset(self) -> None:
        self.skips_next_reset = True
