"""All that the envs of one process can reach and that no env's snapshot holds. It must stay as it is."""

import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ttpo.sim.budget import Memory
from sb3_ttpo.sim.code import Code
from sb3_ttpo.sim.errors import REPLAY_REMEDY, NoRoom
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue
from sb3_ttpo.sim.objects.graph import Graph, Snapshot, Survey
from sb3_ttpo.sim.objects.kinds import Holder, Variable
from sb3_ttpo.sim.objects.packages import is_unknown_c, package_of
from sb3_ttpo.sim.tallies import Tallies

# They write without telling Python's audit hooks.
_WRITERS = {"os.write", "os.writev", "cv2.imwrite", "torch.save"}
_UNSEEDED = ("time.", "datetime.", "os.urandom", "secrets.", "uuid.", "numpy.random.default_rng", "random.SystemRandom")


class Outside:
    """The globals, class attributes and closures that some code names, and the objects that several envs share."""

    def __init__(self, catalogue: TypeCatalogue, memory: Memory) -> None:
        self._catalogue, self._memory, self._graph = catalogue, memory, Graph(catalogue)
        self.code = Code(catalogue, (), ())
        self.snapshot, self._misses = Snapshot(), 0
        self.rngs: list[Any] = []
        """The generators among it. Drawing from one is no change."""
        self.tallies = Tallies(catalogue)
        self._roots: list[Any] = []
        self._held: dict[int, Any] = {}
        self._owners: Sequence[Any] = ()

    def find(self, surveys: Sequence[Survey], owners: Sequence[Any], watched: Iterable[Any] = ()) -> None:
        """Find out what lies outside, and take it as it now stands.

        :param surveys: of what each env holds
        :param owners: the envs and their wrappers
        :param watched: further objects that must stay as they are
        """
        catalogue, self._owners = self._catalogue, owners
        self._held = {key: obj for survey in surveys for key, obj in survey.objects.items()}
        self._graph.left_out = {id(owner): owner for owner in owners}
        objects = [*owners, *self._held.values()]
        declared = {cls: catalogue.declaration_of(cls) for cls in set(map(type, objects))}
        ignored = {name for declaration in declared.values() for name in declaration.ignore}
        trusts_all = any(declaration.replay for declaration in declared.values())
        checked, trusted = ([o for o in objects if (trusts_all or declared[type(o)].is_trusted) == t] for t in (0, 1))
        self.code = Code(catalogue, checked, ignored, self._graph.left_out)
        holders = Counter(key for survey in surveys for key in survey.objects)
        shared = [self._held[key] for key, count in holders.items() if count > 1]
        self._roots = [*self.code.roots, *([] if trusts_all else shared), *watched]
        tallies = self.code.tallies(self._held)
        self.tallies = Tallies(catalogue, [each for each in tallies if id(each) not in self._held])
        unwatched = [*self.tallies.places, *self.code.ignored_cells()]
        self._graph.left_out = self._graph.left_out | {id(each): each for each in unwatched}
        self.accept()
        theirs = Code(catalogue, trusted, (), self._graph.left_out)
        spaces = [obj for obj in self._held.values() if isinstance(obj, gym.Space)]
        spaces += [space for owner in owners for space in (owner.action_space, owner.observation_space)]
        drawn = [*self.code.rngs, *theirs.rngs, *self.snapshot.roles["rng"]]
        drawn += _rngs_of(spaces) if "sample" in self.code.names | theirs.names else []
        self.add_rngs(drawn)

    def add_rngs(self, rngs: Iterable[Any]) -> None:
        self.rngs[:] = {id(rng): rng for rng in (*self.rngs, *rngs)}.values()

    def accept(self) -> None:
        """Take it as it now stands."""
        self.snapshot = self._memory.save(self._graph, self._roots)
        self._misses = self._count_misses()

    def _count_misses(self) -> int:
        return sum(cache.cache_info().misses for cache in self.snapshot.roles["cache"])

    def first_change(self) -> Any:
        """An object that is no longer as it was, or None. What a cache has gained is compared from now on."""
        changed = self.snapshot.first_change()
        if changed is None and self.snapshot.roles["cache"] and self._count_misses() != self._misses:
            with suppress(NoRoom):
                self.accept()
        return changed

    def objects(self) -> dict[int, Any]:
        """By id."""
        return {id(obj): obj for _, obj, _ in self.snapshot}

    def name(self, obj: Any) -> str:
        """As the subject of a sentence."""
        if id(obj) in self._held and not callable(obj):
            survey = Survey(self._catalogue, self._owners)
            return f"`{survey.name(obj)}`, which no env has to itself,"
        survey = Survey(self._catalogue, self._roots, self._graph.left_out)
        if id(obj) not in survey.objects:  # It has been replaced too.
            return f"a {type(obj).__name__} outside the env"
        return f"`{survey.name(obj)}`, which lies outside the env,"

    def layer_reaching(self, obj: Any) -> Any:
        """The env or wrapper whose own code names the object, if one does."""
        for layer in self._owners:
            roots = Code(self._catalogue, [layer], (), self._graph.left_out).roots
            for each in Survey(self._catalogue, roots, self._graph.left_out).objects.values():
                if each is obj or (type(each) is type(obj) is Variable and each.name == obj.name):
                    return layer
        return None

    def why_unsafe(self) -> str | None:
        """What shows, without a step, that the code reaches something which we can neither save nor compare."""
        for role in ("external", "iterator"):
            for obj in self.snapshot.roles[role]:
                return f"{self.name(obj)} is a `{type(obj).__name__}`, whose state is out of reach"
        for obj in filter(is_unknown_c, self.snapshot.roles["opaque"]):
            return f"{self.name(obj)} is a `{type(obj).__name__}`, which can't be read. {REPLAY_REMEDY}"
        for call in sorted(self.code.library_calls & _WRITERS):
            return f"its code writes with `{call}`"
        for thread in threading.enumerate():
            target = getattr(thread, "_target", None)
            is_the_envs = (
                thread is not threading.current_thread() and package_of(target or thread) in self.code.packages
            )
            if is_the_envs and self.is_reached_by([target, getattr(thread, "_args", ()), type(thread), vars(thread)]):
                return f"the thread {thread.name!r} can reach it"
        return None

    @property
    def has_unseeded_noise(self) -> bool:
        """Whether the code reads a clock or the system's entropy."""
        return any(call.startswith(_UNSEEDED) for call in self.code.library_calls)

    def is_reached_by(self, objects: Iterable[Any], own: VecEnv | None = None) -> bool:
        """Whether the code of other objects, such as callbacks, may change the envs or what lies outside them.

        :param own: the VecEnv of the envs. What is done through its methods does not count.
        """
        held = Survey(self._catalogue, objects).objects
        code = Code(self._catalogue, held.values(), ())
        found = [*held.values(), *Survey(self._catalogue, code.roots).objects.values()]
        others = [each.unwrapped for each in found if isinstance(each, VecEnv) and each.unwrapped is not own]
        found += [env.unwrapped for each in others if isinstance(each, DummyVecEnv) for env in each.envs]
        ours = self._held | self.objects()
        variables = {(id(each.owner), each.name) for each in ours.values() if type(each) is Variable}

        def is_ours(obj: Any) -> bool:
            if type(obj) is Variable:
                return obj.name in code.assigned and (id(obj.owner), obj.name) in variables
            kind = self._catalogue.kind_of(type(obj))
            return id(obj) in ours and kind is not None and type(kind) is not Holder and kind.role is None

        return "envs" in code.names or any(map(is_ours, found))


def _rngs_of(spaces: Iterable[Any]) -> list[Any]:
    todo = list(spaces)
    for space in todo:
        inner = getattr(space, "spaces", ())
        todo += inner.values() if isinstance(inner, dict) else inner
    return [space.np_random for space in todo]
