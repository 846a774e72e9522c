"""The strategy itself: it shares the steps out, starts each env's runs, and judges where they end."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ttpo.episode import Episode
from sb3_ttpo.observations import Observations
from sb3_ttpo.strategies.base import Examples, NewEpisode, Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.explore.actors import Actors
from sb3_ttpo.strategies.explore.demonstrations import check_played, read_demonstrations
from sb3_ttpo.strategies.explore.features import Survey, feature_rows
from sb3_ttpo.strategies.explore.memory import FULL, Memory
from sb3_ttpo.strategies.explore.nodes import Node, Steps
from sb3_ttpo.strategies.explore.paths import Path, Paths
from sb3_ttpo.strategies.explore.runs import SAVE_EVERY, Run
from sb3_ttpo.strategies.explore.shaping import Shaping
from sb3_ttpo.strategies.explore.trees import Trees
from sb3_ttpo.strategies.returns import CLEAR_SHARE, MAX_EPISODE, Returns
from ttpo_core.checks import check_count, check_flag, is_number_in

TRUNK_STEPS = 256  # at a time, so that search need not wait for the end of a long episode
REVIEW_STEPS = 1024  # between two reviews of the paths and the shares
HELD = 0.9  # A policy that holds the reward for this share of its steps needs no shaping.
# Unless every episode has the very same start, a policy that follows the paths closely can't mend a mistake. Among
# countable states it then walks in circles, so there some examples get a random action, and imitation can be stronger.
LOOSE_WEIGHT, COUNTABLE_WEIGHT, RANDOM_SHARE = 0.12, 0.4, 0.1
# How many steps of failed episodes there are for each success, where the need of search begins and where it is full:
SCARCITY = (100, 500)  # of search that is trained on
DROUGHT = (500, 4000)  # of exploring with random actions
KNOWN_WAY = 0.25  # Once a way is known, at most this share of exploring is by random actions, which teach nothing.
_SETTINGS = ("demonstrations", "share", "steps", "practise", "imitation", "shaping", "max_states", "max_megabytes")


class Explore(Strategy):
    """Finds rare rewards by returning to seldom visited states, then practises and imitates the paths to them.

    :param cell: names the cell that an observation lies in. It gets one env's observation, before ``VecNormalize``.
    :param demonstrations: pairs of a seed for ``reset`` and the actions that follow it
    :param share: of the steps, the most that search takes. The rest are ordinary episodes.
    :param steps: the most steps in an exploring branch
    :param practise: start branches along the kept paths, ever further from their end
    :param imitation: the weight of the loss that imitates the kept paths. 0 turns it off.
    :param shaping: the weight of the pay for coming nearer to a reward that can be held. 0 turns it off.
    :param max_states: the most saved states, over all envs
    :param max_megabytes: the most memory for the observations that lead to those states, and along the kept paths
    """

    extra_time = 4.0  # It runs where PPO learns nothing, and may restore a state at every step.

    def __init__(
        self,
        *,
        cell: Callable[[Observations], Any] | None = None,
        demonstrations: Iterable[tuple[int, Sequence[Any]]] = (),
        share: float = 0.8,
        steps: int = 100,
        practise: bool = True,
        imitation: float = 1.0,
        shaping: float = 1.0,
        max_states: int = 20_000,
        max_megabytes: int = 1024,
    ):
        if cell is not None and not callable(cell):
            raise TypeError(f"cell={cell!r} is no function. Pass one that maps an observation to the name of its cell.")
        if not is_number_in(share, 0, 0.95):
            raise ValueError(f"share={share!r} is not allowed. Use a number from 0 to 0.95.")
        for name, weight in (("imitation", imitation), ("shaping", shaping)):
            if not is_number_in(weight, 0, math.inf):
                raise ValueError(f"{name}={weight!r} is not allowed. Use a number of at least 0.")
        check_count("steps", steps, minimum=1)
        check_flag("practise", practise)
        check_count("max_states", max_states, minimum=100)
        check_count("max_megabytes", max_megabytes, minimum=1)
        self.cell, self.demonstrations = cell, read_demonstrations(demonstrations)
        self.share, self.steps, self.practise, self.imitation = share, steps, practise, imitation
        self.shaping, self.max_states, self.max_megabytes = shaping, max_states, max_megabytes

        self.best_episode: Episode | None = None
        """The episode of the highest return so far, from search or not."""
        self.returns = Returns()
        self.paths = Paths(self.returns)
        self._old_path: Path | None = None  # the best on an env that may have changed since, until it is tried again
        self._drop_states()

    def forget_states(self) -> None:
        # Before its first rollout, it holds only what a saved model has given it.
        self._drop_states() if self._trees is None else self.forget_env()

    def forget_env(self) -> None:
        """Trust nothing that was learned. The best path's actions get one try, which finds it again if it holds."""
        paths = self.paths.by_root.values()
        self._old_path = max(paths, key=lambda path: (path.total, -len(path)), default=self._old_path)
        self.best_episode, self.returns = None, Returns()
        self.paths = Paths(self.returns)
        self._drop_states()

    def _drop_states(self) -> None:
        self._trees: Any = None  # A `Trees`, once a rollout has shown the env's spaces.
        self._shaping = Shaping()
        self._memory = Memory(self.max_states, self.max_megabytes * 2**20)
        self._need = self._drought = self._promise = 1.0
        self._unreviewed = REVIEW_STEPS
        self._owed: dict[str, float] = defaultdict(float)
        self._branches: dict[int, Run] = {}
        self._trunks: dict[int, Run] = {}
        self._trained: list[Segment] = []
        self._practice_results: deque[bool] = deque(maxlen=100)
        self._unplayed, self._have_replayed = list(range(len(self.demonstrations))), set[int]()
        self.paths.stop_practising(self.paths.with_states())
        self.returns.lose_track()

    def __getstate__(self) -> dict[str, Any]:
        # A copy can restore none of the states, and what holds them can't be pickled.
        return vars(self) | {"_trees": None, "_task": None, "_branches": {}, "_trunks": {}, "_trained": []}

    def saved_states(self) -> list[Node]:
        """Those that exploring may go on from."""
        return [node for tree in (self._trees.by_env.values() if self._trees else ()) for node in tree.archive.nodes]

    # How much search is needed.

    def need(self) -> float:
        """From 1 while the policy earns nothing, to 0 once neither a known way nor shaping has anything to add."""
        self._review()
        return max(self._need, self._shaping_need())

    @property
    def _is_puzzle(self) -> bool:
        """Whether each episode poses a new task, so that a path found in one is no way to the reward in the next."""
        return self._trees.starts_vary and not self.paths.can_hold

    def _review(self) -> None:
        returns, paths = self.returns, self.paths
        returns.review()
        paths.review()
        self._unreviewed, self._trees.starts_vary = 0, self._survey.starts_differ()
        self._drought = float(np.interp(wait := returns.wait, DROUGHT, (0, 1)))
        self._promise = self._trees.promise(is_way_known=bool(paths) and not self._is_puzzle)
        if not paths:
            self._need, self._drought = (1.0 if self._is_asked_for else self._drought) * (self._promise > 0), 1.0
            return
        self._drought *= 1 if self._is_puzzle else KNOWN_WAY
        self._need = float(np.interp(paths.lead, (CLEAR_SHARE, 0.5), (0, 1)))
        # A path shows what the policy could do only if neither luck nor an easy start has made it. Failing that, search
        # makes way once ordinary episodes succeed often enough to learn from.
        if not returns.is_deterministic or self._is_puzzle:
            self._need = min(self._need, float(np.interp(wait, SCARCITY, (0, 1))))

    def _shaping_need(self) -> float:
        if not (self.shaping and self.paths and self.paths.can_hold) or self._survey.is_countable():
            return 0.0
        held = [np.mean(self.returns.gains(each.rewards) > 0) for each in self.returns.episodes]
        return max(0.0, 1 - float(np.mean(held or 0)) / HELD) * self._shaping.promise

    def _shares(self, env: int) -> dict[str, float]:
        """Of an env's steps. Exploring takes actions of its own only while ordinary episodes find nothing."""
        search = self.share * self._need
        difficulty = sum(path.difficulty for path in self.paths.practised(env)) if self.practise else 0.0
        # A few puzzles get only a little practice: the policy would just learn them by heart.
        practice = search / 2 * min(1.0, difficulty / (10 if self._is_puzzle else 1))
        # Holding a reward is learned from whole episodes, so where one tree has shown the way, those get the steps.
        exploring = (
            (search - practice) * self._promise / (5 if self.paths.can_hold and not self._trees.starts_vary else 1)
        )
        random = exploring * self._drought
        return {"trunk": 1 - exploring - practice, "random": random, "policy": exploring - random, "practice": practice}

    # Starting runs.

    def begin_rollout(self, task: Task) -> None:
        if not task.continues:
            self._unplayed += [run.demonstration for run in self._branches.values() if run.demonstration is not None]
            self._branches, self._trunks = {}, {}
            self.returns.lose_track()
        if self._trees is None:
            read_demonstrations(self.demonstrations, task.action_space)
            self._survey, self._actors = Survey(task.observation_space), Actors(task.action_space, task.rng)
            self._trees = Trees(self._survey, self._actors, task.rng, self.cell, self.steps)
            self._is_asked_for = not self.returns.is_known  # The default has watched first.
        self._task, self._timestep, self.returns.is_deterministic = task, task.num_timesteps, task.check.deterministic
        self._trained = []

    def trunk_steps(self, env: int) -> int:
        return TRUNK_STEPS

    def next_start(self, env: int) -> Restart | None:
        if (run := self._branches.get(env) or self._next_run(env)) is None:
            return None
        self._branches[env] = run
        past = run.tip.way_here().inputs if self._task.is_recurrent and run.act is None and run.tip.depth else None
        at = run.tip.checkpoint or NewEpisode(run.tip.seed)
        return Restart(at, run.steps_left, run.act, new_tree=True, past=past)

    def _next_run(self, env: int) -> Run | None:
        if self._unplayed:
            seed, actions = self.demonstrations[number := self._unplayed[0]]
            if not self.returns.episodes and self.returns.longest < 2 * len(actions):
                return None  # There is nothing yet to compare it with.
            del self._unplayed[0]
            act = self._actors.replaying(actions)
            return Run("random", Node(seed=seed), len(actions), act, saves_every=1, demonstration=number)
        kind = max((kind for kind, share in self._shares(env).items() if share), key=self._owed.__getitem__)
        if kind == "trunk" or self._survey.ordinary_steps < TRUNK_STEPS or not self._task.can_save(env):
            return None
        if kind == "practice":
            paths = self.paths.practised(env)
            chances = np.cumsum([path.difficulty for path in paths])
            path = paths[chances.searchsorted(self._task.rng.random() * chances[-1])]
            start, steps = path.draw_start(self._task.rng)
            return Run(kind, start, steps, path=path)
        if (known := self._path_to_replay(env)) is not None and not self._trees.starts_vary:
            return Run("random", Node(), len(known), self._actors.replaying(known.steps.actions), saves_every=1)
        return self._trees.next_run(env, kind)

    def _path_to_replay(self, env: int) -> Path | None:
        """A path from another env or a saved model has no states here. If starts are alike, its actions give some."""
        path, self._old_path = self._old_path, None
        if path is None and self.paths.ahead and env not in self._have_replayed and not self.paths.practised(env):
            self._have_replayed.add(env)
            return max(self.paths.ahead, key=lambda each: each.score)
        return path

    # Following them.

    def keep(self, step: Step) -> list[bool]:
        wanted = [False] * len(step.values)
        for env, is_start in enumerate(step.episode_starts.tolist()):
            if is_start and env not in self._branches and env not in self._trunks:
                # An ordinary episode that finds a reward can be practised too.
                may_save = self.practise and self._need > 0 and self._task.can_save(env)
                self._trunks[env] = Run("trunk", Node(), saves_every=SAVE_EVERY * may_save)
            if (run := self._branches.get(env) or self._trunks.get(env)) is not None:
                wanted[env] = run.arrive(step, env) and self._memory.take_state()
        return wanted

    def observe(self, segment: Segment) -> None:
        env, is_trunk = segment.env, segment.restart is None
        runs = self._trunks if is_trunk else self._branches
        run = runs.pop(env, None)
        self._count(segment, run)
        if is_review := self._unreviewed >= REVIEW_STEPS:
            self._review()
        if run is not None:
            run.close(segment, steps := Steps.of(segment))
            run.has_succeeded |= self.returns.succeeds(segment, run.tip.depth)
            self._memory.size += steps.nbytes
            self._memory.states += run.tip.checkpoint is not None
            if segment.ending == "paused" and (run.tip.depth < MAX_EPISODE if is_trunk else run.steps_left):
                runs[env] = run
            else:
                self._judge(run, segment)
        if self._memory.is_full or (is_review and self._task.memory_share() > FULL):
            archives = [tree.archive for tree in self._trees.by_env.values()]
            running = [each.tip for each in (*self._trunks.values(), *self._branches.values())]
            if not self._memory.make_room(archives, self.paths, running, self._task.memory_share):
                self._trunks.clear()

    def _count(self, segment: Segment, run: Run | None) -> None:
        env, steps, restart = segment.env, len(segment), segment.restart
        self._timestep += steps
        self._unreviewed += steps
        for kind, share in self._shares(env).items():
            self._owed[kind] = min(self._owed[kind] + share * steps, REVIEW_STEPS)
        self._owed["trunk" if run is None else run.kind] -= steps
        if restart is None or restart.act is None:
            self._trained.append(kept := copy(segment))  # It must hold no state that the limits would drop.
            kept.checkpoints, kept.restart = {}, restart and Restart(NewEpisode())
        is_start = segment.starts_episode or (restart is not None and isinstance(restart.at, NewEpisode))
        if restart is None or is_start or steps > 1:
            self._survey.add(feature_rows(segment.inputs), is_start, is_ordinary=restart is None)
        if restart is None:
            self.returns.observe(segment)
        elif run is not None and run.archive is not None:
            self._trees.note_steps(env, steps)

    def _judge(self, run: Run, last_segment: Segment) -> None:
        leaf, is_finished, is_given = run.tip, last_segment.ending != "paused", run.demonstration is not None
        # An unfinished episode of costs only looks good because it is short.
        best = self.best_episode
        if (is_finished or leaf.total > 0) and (best is None or leaf.rank > (best.total_reward, -len(best.actions))):
            steps = leaf.way_here()
            self.best_episode = Episode(steps.actions, leaf.total, steps.inputs, leaf.lineage()[0].seed, self._timestep)
        if run.path is not None:
            self._practice_results.append(self.paths.has_matched(run.path, run.start, leaf, is_finished))
            run.path.note_practice(self._practice_results[-1])
        is_find = (run.has_succeeded or is_finished or is_given) and self.paths.offer(leaf, is_finished, is_given)
        if is_find:
            self._memory.size += self.paths.ahead[-1].steps.nbytes
        if is_find and run.archive is not None:
            self._trees.note_find(last_segment.env, last_segment.ending == "terminated" or self.paths.can_hold)
        if run.demonstration is not None:
            check_played(run.demonstration, run.steps_left, leaf.total, is_find)

    # Teaching.

    def end_rollout(self) -> Report:
        cells = sum(tree.archive.cell_count for tree in self._trees.by_env.values())
        shaping = self._shaping_need()
        figures = {"cells": cells, "paths": len(self.paths.ahead), "need": self._need, "shaping": shaping}
        if self.best_episode is not None:
            figures |= {"best_return": self.best_episode.total_reward, "best_return_step": self.best_episode.timestep}
        if self._practice_results and (practised := self.paths.practised()):
            figures["practice_reach"] = float(np.mean([min(1, path.reach / max(path.goal, 1)) for path in practised]))
            figures["practice_success"] = float(np.mean(self._practice_results))
        return Report(figures, imitate=self.examples(), bonuses=self._shaped(shaping * self.shaping))

    def examples(self) -> Examples | None:
        """What the next update should imitate."""
        task, paths = self._task, self.paths
        # On a noisy env, a path's return owes much to luck, and its actions may be no better than any others.
        if not (self.imitation and task.check.deterministic):
            return None
        if not self._survey.starts_differ(tolerance=0):
            # Once every episode earns the same, PPO's advantages are noise, and would soon lose a narrow way again.
            return paths.examples(paths.ahead or paths.level, task, self.imitation)
        may_circle = self._survey.is_countable() and not isinstance(task.action_space, spaces.Box)
        strength = min(1.0, 2 * self._need)
        weight = self.imitation * (COUNTABLE_WEIGHT if may_circle else LOOSE_WEIGHT) * strength
        if (examples := paths.examples(paths.ahead, task, weight) if weight else None) is not None and may_circle:
            masks = examples.action_masks
            for row in np.flatnonzero(task.rng.random(len(examples.actions)) < RANDOM_SHARE):
                examples.actions[row] = self._actors.random(None if masks is None else masks[row])
        return examples

    def _shaped(self, weight: float) -> list[tuple[Segment, np.ndarray]]:
        segments, self._trained = self._trained, []
        if not (weight and len(goals := self.paths.goal_states())):
            return []
        self._shaping.aim(goals, np.array(self._survey.sample), self._survey.ranges)
        return self._shaping.bonuses(segments, weight, self.returns, self._task)

    def state_dict(self) -> dict[str, Any]:
        return {
            "settings": {name: getattr(self, name) for name in _SETTINGS} | {"cell": self.cell is not None},
            "paths": self.paths.state_dict() or ([self._old_path.state_dict()] if self._old_path else []),
            "best_episode": self.best_episode and tuple(self.best_episode),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.paths.load_state_dict(state["paths"])
        self.best_episode = state["best_episode"] and Episode(*state["best_episode"])
