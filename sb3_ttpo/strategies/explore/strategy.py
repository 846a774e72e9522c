"""The strategy: how the steps are shared between ordinary episodes, exploring and practice."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations, take
from sb3_ttpo.strategies.base import Examples, NewEpisode, Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.explore.actors import Actors
from sb3_ttpo.strategies.explore.archives import PlaceArchive
from sb3_ttpo.strategies.explore.demonstrations import check_played, read_demonstrations
from sb3_ttpo.strategies.explore.features import Survey, features_of
from sb3_ttpo.strategies.explore.frontier import Frontier
from sb3_ttpo.strategies.explore.memory import keep_within
from sb3_ttpo.strategies.explore.paths import Episode, Path, Paths
from sb3_ttpo.strategies.explore.runs import Run
from sb3_ttpo.strategies.explore.trails import Node, Steps
from sb3_ttpo.strategies.returns import Returns
from ttpo_core.checks import check_count, check_flag, check_fraction, is_number_in
from ttpo_core.discounting import discounted_sums

TRUNK_STEPS = 256  # at a time, so that search needn't wait for a long episode
MAX_TRUNK_EPISODE = 10_000  # A longer one is not remembered.
SURVEY_STEPS = 200  # that the trunks take before exploring begins
REVIEW_STEPS = 1024  # between two reviews of the shares and the memory
FIRST_PATIENCE = 5000
EXAMPLES = 4096


class Explore(Strategy):
    """Finds rare rewards by returning to seldom visited states, then practises and imitates the paths to them.

    :param cell: names the cell that an observation lies in. It gets one env's observation, before ``VecNormalize``.
    :param demonstrations: pairs of a seed for ``reset`` and the actions that follow it
    :param share: of the steps, the most that search takes. The rest are ordinary episodes.
    :param steps: the length of an exploring branch
    :param policy_share: of the exploring steps, those that the policy plays and is trained on
    :param practise: start branches along the kept paths, ever further from their end
    :param imitation: the weight of the loss that imitates the kept paths. 0 turns it off.
    :param max_states: the most saved states, over all envs
    :param max_megabytes: the most memory for the observations that lead to those states, and along the kept paths
    """

    def __init__(
        self,
        *,
        cell: Callable[[Observations], Any] | None = None,
        demonstrations: Iterable[tuple[int, Sequence[Any]]] = (),
        share: float = 0.75,
        steps: int = 30,
        policy_share: float = 0.3,
        practise: bool = True,
        imitation: float = 0.5,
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
        check_fraction("policy_share", policy_share)
        check_flag("practise", practise)
        check_count("max_states", max_states, minimum=100)
        check_count("max_megabytes", max_megabytes, minimum=1)
        self.cell, self.demonstrations = cell, read_demonstrations(demonstrations)
        self.share, self.steps, self.policy_share = share, steps, policy_share
        self.practise, self.imitation = practise, imitation
        self.max_states, self.max_megabytes = max_states, max_megabytes

        self.best_episode: Episode | None = None
        """The episode of the highest return so far, from search or not."""
        self.returns = Returns()
        self.paths = Paths(self.returns)
        self._timestep = self._quiet_steps = 0
        self._patience = float(FIRST_PATIENCE)
        self._practice_results: deque[bool] = deque(maxlen=100)
        self.forget_states()

    def forget_states(self) -> None:
        self.frontiers: dict[int, Frontier] = {}
        self.paths.stop_practising(self.paths.with_states())
        self._task: Any = None
        self._runs: dict[int, Run] = {}  # the branches
        self._trunks: dict[int, Run] = {}
        self._spent: Counter[str] = Counter()
        self._unplayed = list(range(len(self.demonstrations)))
        self._unreviewed, self._need, self._is_stale = REVIEW_STEPS, 1.0, False
        self.returns.lose_track()

    def abandon_segments(self) -> None:
        for env, run in self._runs.items():
            if run.demonstration is not None:
                self._unplayed.append(run.demonstration)
            if run.frontier is not None:  # It may have filed states whose checkpoints will now never arrive.
                run.frontier.archive.drop_unsaved()
                if run.frontier.root.checkpoint is None:
                    self.frontiers.pop(env, None)
        self._runs, self._trunks = {}, {}
        self.returns.lose_track()

    def begin_rollout(self, task: Task) -> None:
        if self._task is None:
            read_demonstrations(self.demonstrations, task.action_space)
            self._survey, self._actors = Survey(task.observation_space), Actors(task.action_space, task.rng)
        self._task, self._timestep = task, task.num_timesteps
        self.returns.is_deterministic = task.check.deterministic
        if self._unreviewed >= REVIEW_STEPS:
            self._review()

    # How much search is needed

    def _review(self) -> None:
        self.paths.review()
        keep_within(self.frontiers.values(), self.paths, self.max_states, self.max_megabytes * 2**20)
        self._need = self._measure_need()
        self._quiet_steps = self._quiet_steps + self._unreviewed if not self._need else 0
        self._spent, self._unreviewed = Counter({kind: steps // 2 for kind, steps in self._spent.items()}), 0

    def _measure_need(self) -> float:
        """From 1 while the policy earns nothing, to 0 when it earns nearly as much as the kept paths."""
        returns = self.returns
        is_lost = not returns.is_known or returns.why_uninformative() is not None
        if not self.paths.ahead:
            return float(is_lost and not self._is_stale)
        ahead = float(np.quantile([path.gain(returns) for path in self.paths.ahead], 0.9))
        return float(np.clip((ahead / (ahead + returns.learned) - 0.15) / 0.5, 0, 1))

    def _wanted_shares(self, env: int) -> dict[str, float]:
        search = self.share * self._need
        practice = search * PRACTICE_SHARE if self.practise and self.paths.practised(env) else 0.0
        # A little exploring goes on, in case there is more to find. It dwindles while nothing is.
        exploring = max(search - practice, self.share * 0.1 / (1 + self._quiet_steps / 20_000))
        by_policy = exploring * self.policy_share if self._need else 0.0
        return {"trunk": 1 - exploring - practice, "own": exploring - by_policy, "policy": by_policy, "practice": practice}

    # Starting branches

    def trunk_steps(self, env: int) -> int:
        return TRUNK_STEPS

    def next_start(self, env: int) -> Restart | None:
        run = self._runs.get(env) or self._next_run(env)
        if run is None:
            return None
        self._runs[env] = run
        at = run.tip.checkpoint or NewEpisode(run.tip.seed)
        return Restart(at, run.steps_left, run.act, new_tree=True)

    def _next_run(self, env: int) -> Run | None:
        if self._unplayed:
            number = self._unplayed.pop(0)
            seed, actions = self.demonstrations[number]
            act = self._actors.replaying(actions)
            return Run("demonstration", Node(seed=seed), len(actions), act, saves_all=True, demonstration=number)
        shares = {kind: share for kind, share in self._wanted_shares(env).items() if share}
        kind = min(shares, key=lambda kind: self._spent[kind] / shares[kind])
        if kind == "trunk" or self._survey.count < SURVEY_STEPS:
            return None
        if kind != "practice":
            return self._exploring_run(env, kind)
        paths = self.paths.practised(env)
        path = paths[self._task.rng.integers(len(paths))]
        start = path.draw_start(self._task.rng)
        return Run(kind, start, 20 + 2 * (len(path) - start.depth), path=path)

    def _exploring_run(self, env: int, kind: str) -> Run:
        rng, frontier = self._task.rng, self.frontiers.get(env)
        if frontier is not None and self._should_move_on(frontier):
            frontier = None
        if frontier is not None:
            frontier.refit()
            archive = frontier.archive
            if replay := self._replay_of_a_kept_path(env, frontier):
                return replay
            if kind == "own" and isinstance(archive, PlaceArchive) and not archive.is_exhausted:
                place, archive.newest = archive.newest, None
                follows_on = place is not None and place.is_open and frontier.chain < self.steps
                frontier.chain = frontier.chain + 1 if follows_on else 0
                place = place if place is not None and follows_on else archive.draw_open(rng)
                return Run(kind, place.node, 1, self._actors.untried(archive, place), frontier)
            if (start := archive.draw(rng)) is not None:
                act = self._actors.holding(1 if isinstance(archive, PlaceArchive) else 4) if kind == "own" else None
                return Run(kind, start, self.steps, act, frontier)
        frontier = self.frontiers[env] = Frontier(self._survey, self.cell, int(rng.integers(2**31)))
        return Run(kind, frontier.root, 1, self._actors.holding(1) if kind == "own" else None, frontier)

    def _should_move_on(self, frontier: Frontier) -> bool:
        """Where all episodes start alike, one tree serves for good. Where they don't, another start may be easier."""
        if not (frontier.is_stale or frontier.steps_since_find > self._patience):
            return False
        if self._survey.starts_vary():
            self._patience *= 1.0 if frontier.is_stale else 1.5
            return True
        self._is_stale, frontier.steps_since_find = frontier.is_stale, 0
        return frontier.is_stale

    def _replay_of_a_kept_path(self, env: int, frontier: Frontier) -> Run | None:
        """A path from another env or a saved model has no states here. If starts are alike, its actions give some."""
        if frontier.has_replayed or not self.paths.ahead or self.paths.practised(env):
            return None
        frontier.has_replayed = True
        if self._survey.starts_vary():
            return None
        path = max(self.paths.ahead, key=lambda path: path.gain(self.returns))
        return Run("own", frontier.root, len(path), self._actors.replaying(path.steps.actions), frontier, saves_all=True)

    # Following them

    def keep(self, step: Step) -> list[bool]:
        wanted = [False] * len(step.values)
        for env, run in self._runs.items():
            if run.frontier is not None or run.saves_all:
                wanted[env] = self._arrive(run, take(step.observations, env), step.rewards[env])
        return wanted

    def _arrive(self, run: Run, observation: Observations, reward: float) -> bool:
        node = run.arrive(reward)
        if node.checkpoint is not None:  # This is where the segment starts from.
            return False
        if is_kept := (run.frontier is not None and run.frontier.offer(node, observation)) or run.saves_all:
            run.keep(node)
        return is_kept

    def observe(self, segment: Segment) -> None:
        self._timestep += len(segment)
        self._unreviewed += len(segment)
        if segment.restart is None:
            self._spent["trunk"] += len(segment)
            self._observe_trunk(segment)
        else:
            run = self._runs[segment.env]
            self._spent[run.kind] += len(segment)
            self._observe_branch(run, segment)

    def _observe_trunk(self, segment: Segment) -> None:
        self.returns.observe(segment)
        if segment.starts_episode:
            self._trunks[segment.env] = Run("trunk", Node())
        for step in range(len(segment) if self._survey.count < SURVEY_STEPS else 1):
            self._survey.add(features_of(take(segment.observations, step)), segment.starts_episode and not step)
        run = self._trunks.pop(segment.env, None)
        if run is None or run.tip.depth > MAX_TRUNK_EPISODE:
            return
        run.close(segment, Node(run.tip.total + float(segment.rewards.sum()), run.tip.depth + len(segment)))
        if segment.ending == "paused":
            self._trunks[segment.env] = run
        else:
            self._judge(run.tip, is_finished=True)

    def _observe_branch(self, run: Run, segment: Segment) -> None:
        frontier, is_finished = run.frontier, segment.ending != "paused"
        last = Node(sum(segment.rewards.tolist(), run.tip.total), run.tip.depth + len(segment))
        goes_on = not is_finished and len(segment) < run.steps_left
        is_filed = not is_finished and frontier is not None and frontier.offer(last, segment.last_observation)
        if goes_on or is_filed:
            last.checkpoint = segment.save_last_state()
        run.close(segment, last)
        if frontier is not None:
            frontier.steps_since_find += len(segment)
        if goes_on:
            return
        del self._runs[segment.env]
        if run.path is not None:
            self._note_practice(run, run.path, is_finished)
            return
        is_find = self._judge(last, is_finished)
        if run.demonstration is not None:
            check_played(run.demonstration, run.steps_left, last.total, is_find)
        if is_find and frontier is not None:
            self._is_stale = False
            steps, frontier.steps_since_find = frontier.steps_since_find, 0
            has_reached_a_goal = segment.ending == "terminated" and segment.rewards[-1] >= segment.rewards.max()
            if has_reached_a_goal and self._survey.starts_vary():
                self._patience = max(FIRST_PATIENCE / 2, 0.8 * self._patience + 0.2 * 3 * steps)
                del self.frontiers[segment.env]

    def _note_practice(self, run: Run, path: Path, is_finished: bool) -> None:
        """Practice succeeds if it gains at least half of what the path gains from the same state."""
        at_start = self.returns.gain(run.start.total, run.start.depth, is_finished=False)
        gain = self.returns.gain(run.tip.total, run.tip.depth, is_finished)
        has_succeeded = gain - at_start >= (path.gain(self.returns) - at_start) / 2
        path.note_practice(has_succeeded)
        self._practice_results.append(has_succeeded)
        self._note_episode(run.tip, is_finished)

    def _judge(self, leaf: Node, is_finished: bool) -> bool:
        """Returns whether the way to this state is kept as a path."""
        self._note_episode(leaf, is_finished)
        return self.paths.offer(leaf, is_finished)

    def _note_episode(self, leaf: Node, is_finished: bool) -> None:
        if is_finished:
            self.returns.note_finished(leaf.total)
        # An unfinished episode of costs only looks good because it is short.
        best = self.best_episode
        if (is_finished or leaf.total > 0) and (best is None or (leaf.total, -leaf.depth) > (best.total_reward, -len(best.actions))):
            lineage = leaf.lineage()
            steps = Steps.joined([node.steps for node in lineage if node.steps is not None])
            self.best_episode = Episode(steps.actions, leaf.total, steps.inputs, lineage[0].seed, self._timestep)

    # Reporting and saving

    def end_rollout(self) -> Report:
        figures: dict[str, float] = {
            "cells": sum(frontier.archive.cell_count for frontier in self.frontiers.values()),
            "paths": len(self.paths.ahead),
            "need": self._need,
        }
        if self.best_episode is not None:
            figures |= {"best_return": self.best_episode.total_reward, "best_return_step": self.best_episode.timestep}
        if self._practice_results and (practised := self.paths.practised()):
            figures["practice_reach"] = float(np.mean([path.reach / len(path) for path in practised]))
            figures["practice_success"] = float(np.mean(self._practice_results))
        return Report(figures, imitate=self._examples())

    def _examples(self) -> Examples | None:
        weight = self.imitation * self._need
        if not (weight and self.paths.ahead and self._task.check.deterministic):
            return None
        paths, pieces, count = self.paths.ahead, [], 0
        for index in self._task.rng.permutation(len(paths)):
            path = paths[index]
            returns = discounted_sums(self._task.scale_rewards(path.steps.rewards), self._task.gamma)
            pieces.append(path.steps._replace(rewards=returns).at(path.lessons))
            if (count := count + len(path.lessons)) >= EXAMPLES:
                break
        return Examples(*Steps.joined(pieces), weight=weight)


PRACTICE_SHARE = 0.5
