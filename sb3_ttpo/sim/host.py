"""All envs of one process, with what lies outside them. In a worker, that is one env."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from sb3_ttpo.sim.budget import Memory
from sb3_ttpo.sim.code import code_of
from sb3_ttpo.sim.env import EnvSimulator
from sb3_ttpo.sim.env_trial import EnvTrial
from sb3_ttpo.sim.errors import NoRoom, SnapshotError
from sb3_ttpo.sim.hooks import Hook
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.objects.graph import Snapshot, Survey
from sb3_ttpo.sim.objects.kinds import Attributes, same_items
from sb3_ttpo.sim.outside import Outside
from sb3_ttpo.sim.verify import SnapshotReport


class Costs(NamedTuple):
    """Of one rollout."""

    seconds: float
    peak_bytes: int
    replayed_steps: int
    lacked: str | None
    """``"time"`` or ``"memory"``, if search was held back."""


class Edit(NamedTuple):
    """What was done to the envs while they were lent."""

    changed: str | None
    """What was changed by hand. None if there was no time or room to compare."""
    was_reset: bool = False
    is_play: bool = False
    """Whether they were only stepped or reset, as by an evaluation. Only then are saved states still good."""
    voided_states: bool = False


class Host:
    """The first fault in any of its envs ends all restoring."""

    def __init__(self, envs: Sequence[gym.Env], catalogue: TypeCatalogue) -> None:
        self.catalogue, self.memory = catalogue, Memory()
        self.outside = Outside(catalogue, self.memory)
        self.fault: SnapshotError | None = None
        self.is_stale = True
        """Whether the envs may have changed unseen, so that `check` must look anew."""
        self.forgives = False
        """Whether any error after a restore counts as a fault, and so lets training go on."""
        self.envs = [EnvSimulator(env, self) for env in envs]
        self.trials = [EnvTrial(env) for env in self.envs]
        self._known_code: set[int] | None = None
        self._lent: list[Any] | None = None
        self._changed: str | None = None
        self._was_played = False
        self._replayed_before = 0
        self.is_attached = False

    def attach(self, max_bytes: float, forgives: bool) -> None:
        self.memory.limit, self.forgives, self.is_attached = max_bytes, forgives, True
        for env in self.envs:
            env.attach()
        if self._known_code is None:
            self._look()
            self.is_stale = True  # The first reset may add more.

    def detach(self) -> None:
        Hook.remove_all([env.env for env in self.envs], self)
        for env in self.envs:
            env.detach()
        self.is_attached = False

    def end_trials(self) -> None:
        """After Ctrl-C, put back what a test or a planner has left unfinished."""
        for trial in reversed(self.trials):
            trial.end()

    def fail(self, fault: SnapshotError) -> None:
        self.fault = self.fault or fault

    def check(self, snapshot: Snapshot | None = None) -> bool:
        """Whether a state may be saved or restored now.

        :param snapshot: one that was just taken. If it holds something new, that is looked at.
        """
        if self.fault is not None:
            return False
        if self.is_stale or (snapshot is not None and self._holds_something_new(snapshot)):
            self._look()
        elif snapshot is None and (changed := self.outside.first_change()) is not None:
            self.fail(self.envs[0].refusal_for(changed))
        return self.fault is None

    def _holds_something_new(self, snapshot: Snapshot) -> bool:
        roles, known = snapshot.roles, self._known_code or set()
        is_unreadable = (roles["opaque"] or roles["iterator"]) and not self.envs[0].needs_replay
        if is_unreadable or (roles["external"] and not self.envs[0].traits.trusts_replay):
            return True
        return not known.issuperset(map(id, (*snapshot.new_types, *map(code_of, roles["code"]))))

    def _look(self) -> None:
        first, self._known_code = self.envs[0], self._known_code or set()
        try:
            surveys = [Survey(self.catalogue, env.layers) for env in self.envs]
            self.outside.find(surveys, [layer for env in self.envs for layer in env.layers])
            left_out = self.outside.objects()
            for env, survey in zip(self.envs, surveys, strict=True):
                env.graph.left_out = left_out
                env.classify(survey)
                env.credit.spend(2 * len(survey.objects), env.steps)
                self._known_code |= {id(code) for obj in survey.objects.values() for code in (code_of(obj), type(obj))}
            if sum(id(env.layers[-1]) in survey.objects for env in self.envs[:2] for survey in surveys) > len(
                self.envs[:2]
            ):
                self.fail(first.refusal("one env of the VecEnv holds another"))
            if problem := self.outside.why_unsafe():
                self.fail(first.refusal(problem))
        except NoRoom as error:
            problem = f"{self.outside.name(error.args[0])} is too large to keep a copy of within max_snapshot_megabytes"
            self.fail(first.refusal(f"{problem}. An array that is read-only needs none"))
        except Exception as error:  # An object that we can't make sense of must not end the training.
            if not self.forgives:
                raise
            self.fail(first.refusal(f"looking at it raised {error!r}"))
        self.is_stale = False

    def look_anew(self) -> None:
        """Take everything as it now stands."""
        self.fault, self.is_stale = None, True
        self.check()

    def poll(self) -> tuple[SnapshotError | None, bool]:
        """The fault, and whether an env has lost its trunk since the last call."""
        is_lost = any(env.is_lost for env in self.envs)
        for env in self.envs:
            env.is_lost = False
        return self.fault, is_lost

    def is_ready(self, after_watching: bool) -> bool:
        """Whether the replay test may begin. Until it has, the envs are watched."""
        is_ready = self.check() and all(env.is_ready(after_watching) for env in self.envs)
        for env in self.envs:
            env.is_watched = not is_ready
        return is_ready

    def needs_reset(self) -> bool:
        return self.check() and not all(env.can_be_saved for env in self.envs)

    def verify(self, passed: Collection[Any], from_reset: bool) -> tuple[list[SnapshotReport], set[Any]]:
        """Test each env, up to the first fault.

        :param passed: the builds of envs that have passed, whose like get a brief test. Returned with the new ones.
        """
        reports, passed = [], set(passed)
        for env, trial in zip(self.envs, self.trials, strict=True):
            spec, env.is_watched = env.layers[-1].spec, False
            env.use_private_rngs(None)
            build = spec and spec.id, *(type(layer).__qualname__ for layer in env.layers)
            try:
                report = trial.verify(build in passed, from_reset) if self.check() else None
            except NoRoom:
                self.fail(env.too_large())
            except Exception as error:
                if not (self.forgives or isinstance(error, SnapshotError)):
                    raise
                self.fail(error if isinstance(error, SnapshotError) else env.refusal(f"its test raised {error!r}"))
            if self.fault is not None or report is None:
                break
            env.is_verified = True
            env.graph.forget()
            reports.append(report)
            passed |= set() if env.must_replay else {build}
        return reports, passed

    def lend(self) -> None:
        """Others may change the envs until `take_back`. Every env must be on its trunk."""
        self._lent = [env.try_snapshot(1.0) for env in self.envs] if self.fault is None else None
        self._changed, self._was_played = None, False
        for index, env in enumerate(self.envs):
            env.was_reset = False
            for name in ("step", "reset"):
                Hook(env.env, name, partial(self._on_lent_call, index), self)

    def _on_lent_call(self, index: int, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """What the env's own calls change is no edit."""
        self._was_played, env = True, self.envs[index]
        if self._lent is not None and all(self._lent):
            self._changed = self._changed or self._first_edit([(env, self._lent[index])])
        result = method(*args, **kwargs)
        if self._lent is not None and all(self._lent) and self._changed is None:
            self._lent[index] = None if env.is_overdrawn else env.try_snapshot(1.0)
        return result

    def take_back(self, is_in_rollout: bool) -> Edit | None:
        """None if nothing was done."""
        Hook.remove_all([env.env for env in self.envs], self)
        lent, self._lent, was_reset = self._lent, None, any(env.was_reset for env in self.envs)
        for env in self.envs:
            env.end_logs()
        if lent is None or not all(lent) or (is_in_rollout and any(env.is_overdrawn for env in self.envs)):
            changed = self._changed
        elif (changed := self._changed or self._first_edit(zip(self.envs, lent, strict=True))) is None:
            return Edit(None, was_reset, is_play=True) if self._was_played else None
        self.is_stale = True
        for env in self.envs:
            env.log_from(None)
            if env.held_action is not None and not env.was_reset:
                env.held_action.calls = ()
        return Edit(changed, was_reset)

    def _first_edit(self, lent: Iterable[tuple[EnvSimulator, Any]]) -> str | None:
        if (obj := self.outside.first_change()) is not None:
            return self.outside.name(obj).partition(",")[0]
        for env, state in lent:
            env.credit.spend(state.snapshot.work + self.outside.snapshot.work, env.steps)
            if (obj := state.snapshot.first_change()) is not None:
                kind, _, old = next(record for record in state.snapshot if record[1] is obj)
                now = kind.read(obj) if isinstance(kind, Attributes) else {}
                names = [name for name in now if name not in old or not same_items([now[name]], [old[name]])]
                return f"`{'.'.join([env.survey().name(obj), *names[:1]])}`"
        return None

    def is_reached_by(self, objects: Iterable[Any], own: Any) -> bool:
        if self.is_stale:
            self.check()
        return self.outside.is_reached_by(objects, own)

    def begin_rollout(self, allowance: float, max_bytes: float, rng_seed: int | None) -> None:
        """:param rng_seed: for `EnvSimulator.use_private_rngs`"""
        self.memory.limit = max_bytes
        for index, env in enumerate(self.envs):
            env.credit.allowance = allowance
            env.stop_recording()
            env.use_private_rngs(None if rng_seed is None else rng_seed + index)

    def end_rollout(self) -> Costs:
        if not self.is_stale and self.envs[0].is_watched:
            self.is_stale = self.check()  # Its steps may have made something new.
        replayed = sum(env.replayed_steps + env.tested_steps for env in self.envs)
        lacked = next((env.lacked for env in self.envs if env.lacked), None)
        costs = Costs(sum(env.seconds for env in self.envs), self.memory.peak, replayed - self._replayed_before, lacked)
        self._replayed_before, self.memory.peak = replayed, self.memory.used
        for env in self.envs:
            env.seconds, env.lacked = 0.0, None
            if self.memory.used > self.memory.limit / 2:
                env.graph.forget()
        return costs

    def memory_share(self) -> float:
        return self.memory.share

    def costliest(self, lacked: str) -> str:
        """What takes most of a snapshot's time or memory, in words."""
        env = self.envs[0]
        if env.needs_replay:
            return (
                f"{type(env.layers[-1]).__name__} is restored by replaying its episode, since {env.traits.why_replayed}"
            )
        survey, costs = Survey(self.catalogue, [*env.layers, *self.outside.code.roots]), dict[int, float]()
        for obj in survey.objects.values():
            kind = self.catalogue.kind_of(type(obj))
            nbytes = kind.nbytes(obj) if kind is not None and kind.nbytes is not None else 0
            attribute = id(survey.way_to(obj)[:2][-1])
            costs[attribute] = costs.get(attribute, 0) + (1 + nbytes / 5000 if lacked == "time" else 100 + nbytes)
        costliest = survey.objects[max(costs, key=costs.__getitem__)]
        if isinstance(costliest, gym.Env):
            return "most of it goes to the state that the env's own snapshot methods give"
        name = survey.name(costliest)
        return f"most of it goes to `{name}`. If no step changes it, or none reads it, name it in `snapshot_ignore`"
