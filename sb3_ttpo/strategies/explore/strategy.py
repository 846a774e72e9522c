"""The strategy itself: it starts each env's runs, follows them, and judges where they end."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sb3_ttpo.episode import Episode
from sb3_ttpo.observations import Observations, take
from sb3_ttpo.strategies.base import NewEpisode, Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.explore.demonstrations import check_played, read_demonstrations
from sb3_ttpo.strategies.explore.examples import examples_to_imitate
from sb3_ttpo.strategies.explore.explorers import Explorers
from sb3_ttpo.strategies.explore.features import features_of
from sb3_ttpo.strategies.explore.memory import keep_within
from sb3_ttpo.strategies.explore.nodes import Node
from sb3_ttpo.strategies.explore.paths import Path, Paths
from sb3_ttpo.strategies.explore.runs import Run
from sb3_ttpo.strategies.explore.shares import Shares
from sb3_ttpo.strategies.returns import Returns
from ttpo_core.checks import check_count, check_flag, is_number_in

TRUNK_STEPS = 256  # at a time, so that search need not wait for the end of a long episode
MAX_TRUNK_EPISODE = 10_000  # The steps of a longer one are not remembered.
SURVEY_STEPS = 200  # that the trunks take before exploring begins
PRACTICE_SAVES = 8  # steps apart, so that a practice that does better than its path can take its place
REVIEW_STEPS = 1024  # between two reviews of the paths, the shares and the memory
_SETTINGS = ("demonstrations", "share", "steps", "practise", "imitation", "max_states", "max_megabytes")


class Explore(Strategy):
    """Finds rare rewards by returning to seldom visited states, then practises and imitates the paths to them.

    :param cell: names the cell that an observation lies in. It gets one env's observation, before ``VecNormalize``.
    :param demonstrations: pairs of a seed for ``reset`` and the actions that follow it
    :param share: of the steps, the most that search takes. The rest are ordinary episodes.
    :param steps: the most steps in an exploring branch
    :param practise: start branches along the kept paths, ever further from their end
    :param imitation: the weight of the loss that imitates the kept paths. 0 turns it off.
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
        max_states: int = 20_000,
        max_megabytes: int = 1024,
    ):
        if cell is not None and not callable(cell):
            raise TypeError(f"cell={cell!r} is no function. Pass one that maps an observation to the name of its cell.")
        if not is_number_in(share, 0, 0.95):
            raise ValueError(f"share={share!r} is not allowed. Use a number from 0 to 0.95.")
        if not is_number_in(imitation, 0, math.inf):
            raise ValueError(f"imitation={imitation!r} is not allowed. Use a number of at least 0.")
        check_count("steps", steps, minimum=1)
        check_flag("practise", practise)
        check_count("max_states", max_states, minimum=100)
        check_count("max_megabytes", max_megabytes, minimum=1)
        self.cell, self.demonstrations = cell, read_demonstrations(demonstrations)
        self.share, self.steps, self.practise, self.imitation = share, steps, practise, imitation
        self.max_states, self.max_megabytes = max_states, max_megabytes

        self.best_episode: Episode | None = None
        """The episode of the highest return so far, from search or not."""
        self.returns = Returns()
        self.paths = Paths(self.returns)
        self._practice_results: deque[bool] = deque(maxlen=100)
        self._old_path: Path | None = None  # the best on an env that may have changed since, until it is tried again
        self._explorers: Any = None  # An `Explorers`, once a rollout has shown the env's spaces.
        self._drop_states()

    def forget_states(self) -> None:
        # Before its first rollout, it holds only what a saved model has given it.
        self._drop_states() if self._explorers is None else self.forget_env()

    def forget_env(self) -> None:
        """Trust nothing that was learned. The best path's actions get one try, which finds it again if it holds."""
        paths = self.paths.by_root.values()
        self._old_path = max(paths, key=lambda path: (path.total, -len(path)), default=self._old_path)
        self.best_episode, self.returns = None, Returns()
        self.paths = Paths(self.returns)
        self._practice_results.clear()
        self._drop_states()

    def _drop_states(self) -> None:
        self._explorers = None
        self._shares, self._unreviewed = Shares(self.share), REVIEW_STEPS
        self._branches: dict[int, Run] = {}
        self._trunks: dict[int, Run] = {}
        self._unplayed = list(range(len(self.demonstrations)))
        self.paths.stop_practising(self.paths.with_states())
        self.returns.lose_track()

    def __getstate__(self) -> dict[str, Any]:
        # A copy can restore none of the states, and what holds them can't be pickled.
        return vars(self) | {"_explorers": None, "_task": None, "_branches": {}, "_trunks": {}}

    def _drop_runs(self) -> None:
        for env, run in self._branches.items():
            if run.demonstration is not None:
                self._unplayed.append(run.demonstration)
            if run.frontier is not None:
                self._explorers.drop_unsaved(env)
        self._branches, self._trunks = {}, {}
        self.returns.lose_track()

    def is_needed(self) -> bool:
        """False once search has long faded out. It is True again if the policy falls behind the kept paths."""
        if self._shares.has_faded:
            self.paths.review()
            self._shares.review(self.returns, self.paths, self._may_give_up(), self._starts_vary, 0)
        return not self._shares.has_faded

    def saved_states(self) -> list[Node]:
        """Those that exploring may go on from."""
        frontiers = self._explorers.frontiers.values() if self._explorers else ()
        return [node for frontier in frontiers for node in frontier.archive.nodes()]

    def begin_rollout(self, task: Task) -> None:
        if not task.continues:
            self._drop_runs()
        if self._explorers is None:
            read_demonstrations(self.demonstrations, task.action_space)
            self._explorers = Explorers(task, self.cell, self.steps)
        self._task, self._timestep, self.returns.is_deterministic = task, task.num_timesteps, task.check.deterministic
        if self._unreviewed >= REVIEW_STEPS:
            self.paths.review()
            keep_within(
                self._explorers.frontiers.values(),
                self.paths,
                self.max_states,
                self.max_megabytes * 2**20,
                task.memory_share,
            )
            # A policy that has learned the way and still fails in some episodes shows that these differ in something
            # hidden, such as where exactly the goal lies. Only a tree from such an episode can teach it more.
            self._explorers.survey.is_strict = bool(self.paths.ahead) and self._shares.need < 0.95
            self._starts_vary, steps, self._unreviewed = self._explorers.survey.starts_vary(), self._unreviewed, 0
            self._shares.review(self.returns, self.paths, self._may_give_up(), self._starts_vary, steps)

    def _may_give_up(self) -> bool:
        """Continuous cells can stop growing with a part of the env still unseen, so that alone is not enough."""
        explorers, returns = self._explorers, self.returns
        has_got_somewhere = returns.has_terminated or returns.best > 0
        return explorers.has_seen_all and (has_got_somewhere or explorers.survey.is_countable())

    def trunk_steps(self, env: int) -> int:
        return TRUNK_STEPS

    def next_start(self, env: int) -> Restart | None:
        if (run := self._branches.get(env) or self._next_run(env)) is None:
            return None
        self._branches[env] = run
        return Restart(run.tip.checkpoint or NewEpisode(run.tip.seed), run.steps_left, run.act, new_tree=True)

    def _next_run(self, env: int) -> Run | None:
        explorers, paths = self._explorers, self.paths
        if self._unplayed:
            number = self._unplayed.pop(0)
            seed, actions = self.demonstrations[number]
            act = explorers.actors.replaying(actions)
            return Run("demonstration", Node(seed=seed), len(actions), act, saves_every=1, demonstration=number)
        kind = self._shares.due(self._practice_need(env))
        if kind == "trunk" or explorers.survey.count < SURVEY_STEPS or not self._task.can_save(env):
            return None
        if kind == "practice":
            path = paths.draw_for_practice(env, self._task.rng)
            start = path.draw_start(self._task.rng)
            return Run(
                kind,
                start,
                20 + 2 * (len(path) - start.depth),
                path=path,
                saves_every=0 if self._starts_vary else PRACTICE_SAVES,
            )
        if self._old_path is not None and env in explorers.frontiers:
            old_path, self._old_path = self._old_path, None
            if (run := explorers.replay(env, old_path)) is not None:
                explorers.frontiers[env].has_replayed = False
                return run
        lacks_a_path = paths.ahead and not self._starts_vary and not paths.practised(env)
        return (explorers.replay(env, paths.best()) if lacks_a_path else None) or explorers.next_run(env, kind)

    def _practice_need(self, env: int) -> float:
        """Where starts vary, a few paths get only a little practice: the policy would just learn them by heart."""
        difficulty = sum(path.difficulty for path in self.paths.practised(env)) if self.practise else 0.0
        return min(1.0, difficulty / (10 if self._starts_vary else 1))

    def keep(self, step: Step) -> list[bool]:
        wanted = [False] * len(step.values)
        for env, run in self._branches.items():
            wanted[env] = run.arrive(step, env)
        return wanted

    def observe(self, segment: Segment) -> None:
        self._timestep += len(segment)
        self._unreviewed += len(segment)
        run = None if segment.restart is None else self._branches[segment.env]
        self._shares.spend("trunk" if run is None else run.kind, len(segment), self._practice_need(segment.env))
        if run is None:
            self._observe_trunk(segment)
        elif not run.close(segment):
            del self._branches[segment.env]
            self._judge(run, segment)

    def _observe_trunk(self, segment: Segment) -> None:
        self.returns.observe(segment)
        survey = self._explorers.survey
        for step in range(len(segment) if survey.count < SURVEY_STEPS else 1):
            survey.add(features_of(take(segment.observations, step)), is_start=segment.starts_episode and not step)
        run = self._trunks.pop(segment.env, None)
        run = Run("trunk", Node()) if segment.starts_episode else run
        if run is not None and run.tip.depth <= MAX_TRUNK_EPISODE:
            run.close(segment)
            if segment.ending == "paused":
                self._trunks[segment.env] = run
            else:
                self._judge(run, segment)

    def _judge(self, run: Run, last_segment: Segment) -> None:
        leaf, is_finished = run.tip, last_segment.ending != "paused"
        if is_finished:
            self.returns.note_finished(leaf.total)
        # An unfinished episode of costs only looks good because it is short.
        best = self.best_episode
        if (is_finished or leaf.total > 0) and (best is None or leaf.beats(Node(best.total_reward, len(best.actions)))):
            steps = leaf.way_here()
            self.best_episode = Episode(steps.actions, leaf.total, steps.inputs, leaf.lineage()[0].seed, self._timestep)
        if run.path is not None:
            self._practice_results.append(run.path.note_practice(run.start, leaf, is_finished, self.returns))
            if not run.saves_every:
                return
        is_find = self.paths.offer(leaf, is_finished)
        if is_find and run.kind == "trunk":
            self._shares.note_ordinary_find()
        if run.demonstration is not None:
            check_played(run.demonstration, run.steps_left, leaf.total, is_find)
        if is_find and run.frontier is not None:
            ends_well = last_segment.ending == "terminated" and last_segment.rewards[-1] >= last_segment.rewards.max()
            self._explorers.note_find(last_segment.env, has_reached_a_goal=ends_well)

    def end_rollout(self) -> Report:
        cells = sum(frontier.archive.cell_count for frontier in self._explorers.frontiers.values())
        figures = {"cells": cells, "paths": len(self.paths.ahead), "need": self._shares.need}
        if self.best_episode is not None:
            figures |= {"best_return": self.best_episode.total_reward, "best_return_step": self.best_episode.timestep}
        if self._practice_results and (practised := self.paths.practised()):
            figures["practice_reach"] = float(np.mean([path.reach / len(path) for path in practised]))
            figures["practice_success"] = float(np.mean(self._practice_results))
        examples = examples_to_imitate(
            self.paths, self._task, self.imitation, self._shares.need, self._explorers.survey
        )
        return Report(figures, imitate=examples)

    def state_dict(self) -> dict[str, Any]:
        return {
            "settings": {name: getattr(self, name) for name in _SETTINGS} | {"cell": self.cell is not None},
            "paths": self.paths.state_dict() or ([self._old_path.state_dict()] if self._old_path else []),
            "best_episode": self.best_episode and tuple(self.best_episode),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.paths.load_state_dict(state["paths"])
        self.best_episode = state["best_episode"] and Episode(*state["best_episode"])
