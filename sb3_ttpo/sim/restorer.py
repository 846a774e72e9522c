"""Saves, restores and mutes one Gymnasium env with all its wrappers. Whether that is safe is for `env` to say."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from sb3_ttpo.sim import recorders, replay
from sb3_ttpo.sim.budget import Memory
from sb3_ttpo.sim.errors import SnapshotError, refusal
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects import atari
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.objects.graph import Graph, Share, Snapshot, Survey
from sb3_ttpo.sim.objects.packages import RL_LIBRARIES, package_of
from sb3_ttpo.sim.objects.rngs import RngStates, is_statistics, read_rngs, write_rngs

MAX_CALLS = 50_000  # after one snapshot


class State(NamedTuple):
    """One env at one time: a snapshot, and the calls that it has had since. It can be restored any number of times."""

    snapshot: Snapshot
    simulator_parts: dict[int, Any] | None
    """Set if the snapshot is from before a reset, which rebuilds these objects."""
    log: replay.Log | None = None
    held_action: Any = None
    rngs: RngStates = []  # noqa: RUF012 (It is never written to.)
    """Of the generators outside the env, where a restore is to rewind them."""


class Recording:
    """Some consecutive steps of an env: every call, and the state before every few."""

    def __init__(self) -> None:
        self.calls: list[replay.Call] = []
        self.states: dict[int, State | None] = {}
        self.next_save: float = 0

    def state_before(self, step: int) -> State | None:
        saved = next(each for each in range(step, -1, -1) if each in self.states)
        state = self.states[saved]
        return state if state is None or saved == step else state._replace(log=(None, tuple(self.calls[saved:step])))


def layers_of(env: gym.Env) -> list[gym.Env]:
    """The env's wrappers, outermost first, and then the env itself."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def _defines_masks(layer: gym.Env) -> bool:
    # The wrappers of Gymnasium 0.29 would pass the question on, with a warning.
    is_own = not isinstance(layer, gym.Wrapper) or "action_masks" in vars(layer) or hasattr(type(layer), "action_masks")
    return is_own and callable(getattr(layer, "action_masks", None))


class Restorer(ABC):
    """While attached, it sees every step and reset.

    :param outside_rngs: the generators that the env may draw from but does not hold. The list may grow.
    """

    def __init__(self, env: gym.Env, catalogue: TypeCatalogue, memory: Memory, outside_rngs: list[Any]) -> None:
        self.env, self.layers, self.graph = env, layers_of(env), Graph(catalogue)
        self.catalogue, self.memory, self.outside_rngs = catalogue, memory, outside_rngs
        self.needs_replay = False
        """Whether only a reset and a replay can restore it."""
        self.compares_replays = True
        self.replayed_steps = 0
        self.private_rngs: RngStates = []
        """If set, the env's own states of the outside generators, which its calls use in place of everybody's."""
        self.in_branch = False
        self._recorders = [layer for layer in self.layers if isinstance(layer, recorders.RECORDERS)]
        self._listeners: list[Any] = [layer for layer in self.layers if hasattr(type(layer), "on_branch")]
        self.masks_layer = next(filter(_defines_masks, self.layers), None)
        base = self.layers[-1]
        base.np_random  # noqa: B018 (An unseeded env makes its generator at first use, too late for a save.)
        self.held_action = atari.HeldAction(base) if atari.has_sticky_actions(base) else None
        if self.held_action is not None:
            self.graph.kinds[type(vars(base)["ale"])] = atari.StickyEmulator()
        self.start: State | None = None
        """What the env's calls are being logged from, if they are."""
        self._log: replay.Log | None = None
        self._latest: list[replay.Call] = []  # the calls that follow that log
        self.n_calls = 0
        self._is_inside = False

    def attach(self) -> None:
        self.detach()
        base, layer = self.layers[-1], recorders.first_stepped_layer(self.layers)
        if self.held_action is not None:
            self.held_action.attach(self)
        if replay.has_box2d_world(base):
            Hook(base, "_destroy", partial(replay.renew_world, base), self)
        Hook(layer, "step", self._on_step, self)
        for owner, name in ((layer, "reset"), (self.masks_layer, "action_masks")):
            if owner is not None:
                Hook(owner, name, partial(self._on_call, name), self)

    def detach(self) -> None:
        self.set_in_branch(False)
        Hook.remove_all(self.layers, self)
        self._is_inside = False

    def refusal(self, problem: str, layer: Any = None) -> SnapshotError:
        """:param layer: the one to blame. By default, the innermost that is the user's own."""
        own = [each for each in self.layers if package_of(type(each)) not in RL_LIBRARIES]
        return refusal(type(layer or (own or self.layers)[-1]).__name__, problem)

    def survey(self) -> Survey:
        return Survey(self.catalogue, self.layers, self.graph.left_out)

    def set_in_branch(self, in_branch: bool) -> None:
        """Mute or un-mute the env's recorders."""
        was, self.in_branch = self.in_branch, in_branch
        recorders.unmute(self._recorders)
        for layer in self._recorders if in_branch else ():
            recorders.mute(layer)
        if was != in_branch:
            self._notify()

    def _notify(self) -> None:
        for layer in self._listeners:
            layer.on_branch(self.in_branch)

    @property
    def has_masks(self) -> bool:
        return self.masks_layer is not None

    @property
    def needs_following(self) -> bool:
        """Whether a save relies on our having seen the calls before it."""
        return self.needs_replay or self.held_action is not None

    @property
    def can_be_saved(self) -> bool:
        """False while the way to its present state began before we could follow it."""
        return (self.start is not None or not self.needs_replay) and (not self.held_action or self.held_action.is_known)

    def snapshot(self, part_of_memory: float = 1.0) -> State:
        """Of what Python can see. Where the env needs a replay, that is of use only just before a reset."""
        snapshot = self.memory.save(self.graph, self.layers, part_of_memory)
        parts = replay.simulator_parts(self.survey()) if self.needs_replay else None
        return State(snapshot, parts, None, self.held_action and self.held_action.save(), self.private_rngs)

    def log_from(self, start: State | None, n_calls: int = 0) -> None:
        """:param start: the present state, or None to stop logging"""
        self.start, self._log, self._latest, self.n_calls = start, start and start.log, [], n_calls

    def _whole_log(self) -> replay.Log | None:
        if self._latest:
            self._log, self._latest = (self._log, tuple(self._latest)), []
        return self._log

    def logged_state(self) -> State:
        assert self.start is not None
        return State(self.start.snapshot, self.start.simulator_parts, self._whole_log(), None, self.private_rngs)

    @abstractmethod
    def _before_reset(self) -> None: ...

    @abstractmethod
    def _on_step(self, step: Callable[..., Any], action: Any) -> Any: ...

    @abstractmethod
    def _run(self, name: str, method: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any: ...

    def _on_call(self, name: str, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._is_inside:  # A replay, or the env calling itself.
            return method(*args, **kwargs)
        if name == "reset":
            self._before_reset()
        start, self.start = self.start, None  # A call that fails ends the log.
        if start is not None:
            rngs = (self.private_rngs or read_rngs(self.outside_rngs)) if self.outside_rngs else ()
            given, keywords = replay.copied(args), copy.deepcopy(kwargs) if kwargs else None
        self._is_inside = True
        try:
            result = self._run(name, method, args, kwargs)
        finally:
            self._is_inside = False
        if start is not None and self.n_calls < MAX_CALLS:
            if share := rngs and Share(5000 * len(rngs)):
                self.memory.hold([share])
            outcome = replay.outcome_of(name, result) if self.compares_replays else None
            self._latest.append((name, given, keywords, rngs, outcome, share))
            self.start, self.n_calls = start, self.n_calls + 1
        return result

    def _with_private_rngs(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        public = read_rngs(rng for rng, _ in self.private_rngs)
        try:
            write_rngs(self.private_rngs)
            result = method(*args, **kwargs)
            self.private_rngs = read_rngs(rng for rng, _ in public)
            return result
        finally:
            write_rngs(public)

    def own_rngs(self, state: State) -> list[Any]:
        """The generators and running statistics that the env holds, in an order that a replay keeps."""
        roles = state.snapshot.roles if state.simulator_parts is None else self.survey().roles  # A reset may make some.
        return [*roles["rng"], *roles["statistics"]]

    def log_rngs(self) -> None:
        """Call it when the env's own generators have been set by hand."""
        if self.start is not None and self.needs_replay:
            log, states = self._whole_log(), read_rngs(self.own_rngs(self.start))
            before = log[0] if log is not None and log[1][0][0] == replay.SET_RNGS else log
            self._log = before, ((replay.SET_RNGS, states, None, (), None, None),)
        else:
            self.log_from(None)

    def restore(self, state: State, rewind_rng: bool) -> None:
        """:param rewind_rng: also rewind the env's own generators. Running statistics always run on."""
        if state.snapshot.roles["sealed"] or state.snapshot.roles["file"]:
            self._check_writable(state)
        self.log_from(None)
        self._is_inside = False
        rngs = self.own_rngs(state)
        present = read_rngs(rngs)
        if state.held_action is not None:
            self.held_action.restore(state.held_action, rewind_rng)  # type: ignore[union-attr]
        if state.simulator_parts is None:
            state.snapshot.write()
        else:
            replay.write_plain_data(state.snapshot, state.simulator_parts | replay.simulator_parts(self.survey()))
        try:
            calls = self._replay(state) if state.log else 0
        finally:
            self._carry_over(present, state, only_statistics=rewind_rng)
        if state.simulator_parts is not None and state.log is not None:
            self.log_from(state, calls)
            self.log_rngs()
        self._notify()  # The restore has rolled back whatever a layer noted in its `on_branch`.

    def _check_writable(self, state: State) -> None:
        roles = state.snapshot.roles
        changed = state.snapshot.first_change(set(map(id, roles["sealed"])))
        for obj in [changed] if changed is not None else [file for file in roles["file"] if file.closed]:
            if state.simulator_parts is None:
                raise self.refusal(f"it holds a `{type(obj).__name__}` that has changed, and cannot be written back")

    def _carry_over(self, states: RngStates, state: State, only_statistics: bool = False) -> None:
        """Give the env's generators these states. After a reset they may be other objects, in the same places."""
        pairs = zip(self.own_rngs(state), states, strict=False)
        alike = [(rng, value) for rng, (old, value) in pairs if type(rng) is type(old)]
        write_rngs((rng, value) for rng, value in alike if not only_statistics or is_statistics(rng))

    def _replay(self, state: State) -> int:
        """Returns the number of calls."""
        base, calls = self.layers[-1], replay.calls_in(state.log)
        outside, was_in_branch, render_mode = read_rngs(self.outside_rngs), self.in_branch, base.render_mode
        try:
            self._is_inside = True
            if not was_in_branch:
                self.set_in_branch(True)
            if render_mode == "human":
                base.render_mode = "rgb_array"
            for number, (name, args, kwargs, rngs, outcome, _) in enumerate(calls):
                if name == replay.SET_RNGS:
                    self._carry_over(args, state)
                    continue
                write_rngs(rngs)
                self.replayed_steps += name == "step"
                method = getattr(self.masks_layer if name == "action_masks" else self.env, name)
                try:
                    result = method(*replay.copied(args), **(copy.deepcopy(kwargs) if kwargs else {}))
                except Exception as error:  # It took this call before, so it is in another state now.
                    raise self.refusal(f"when its calls were made again, call {number} raised {error!r}") from error
                if outcome is not None and outcome != replay.outcome_of(name, result):
                    raise self.refusal(f"it reached another state when its calls were made again, at call {number}")
        finally:
            self._is_inside = False
            if render_mode == "human":
                base.render_mode = render_mode
            write_rngs(outside)
            if not was_in_branch:
                self.set_in_branch(False)
        return len(calls)
