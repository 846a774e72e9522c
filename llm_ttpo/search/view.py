"""Trees as one self-contained HTML page, with no script."""

import os
from collections import defaultdict
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

import numpy as np

from llm_ttpo.data.loading import problem_text
from llm_ttpo.search.results import Results

DEFAULT_TREES = 20
# Orange to blue, which colour-blind readers can tell apart, and light enough for dark text.
_COLOURS = np.array([(250, 165, 95), (247, 247, 247), (120, 180, 235)])


def tree_html(results: Results, path: str | os.PathLike[str] | None = None, trees: Sequence[int] | None = None) -> str:
    """Show trees: the text, where it branched, the critic's values as colour, and each leaf's reward.

    :param results: a run
    :param path: where to save the page
    :param trees: indices into ``results.trees``; by default the first 20 that were searched, whatever came of it
    """
    if trees is None:
        searched = [tree for tree, members in enumerate(results.trees) if len(members) > 1]
        trees = (searched or range(len(results.trees)))[:DEFAULT_TREES]
    for tree in trees:
        if not 0 <= tree < len(results.trees):
            raise ValueError(f"There is no tree {tree}. Use a number from 0 to {len(results.trees) - 1}.")
    values = np.concatenate([[0, 1], *(results.samples[i].values for tree in trees for i in results.trees[tree])])
    scale = float(values.min()), float(values.max())
    gradient = ", ".join(_colour(value, scale) for value in np.linspace(*scale, 3))
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Search trees</title>
<style>{files(__package__).joinpath("view.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<h1>Search trees</h1>
<p class="note">{results.name}, {escape(results.header.model)}: {len(trees)} of {len(results.trees):,} trees.
A solid line marks the greedy path.</p>
<p class="note">The critic's value before each token (point at one to read it): {scale[0]:.3g}<span class="scale"
style="background: linear-gradient(to right, {gradient})"></span>{scale[1]:.3g}</p>
{"".join(_TreeView(results, tree, scale).article() for tree in trees)}
</body>
</html>
"""
    if path is not None:
        Path(path).write_text(page, encoding="utf-8", errors="replace")
    return page


def _colour(value: float, scale: tuple[float, float]) -> str:
    stops = np.linspace(*scale, len(_COLOURS))
    return "#" + "".join(f"{round(np.interp(value, stops, channel)):02x}" for channel in _COLOURS.T)


class _TreeView:
    def __init__(self, results: Results, tree: int, scale: tuple[float, float]) -> None:
        self.results, self.tree, self.scale = results, tree, scale
        self.members = results.trees[tree]
        self.samples = [results.samples[index] for index in self.members]
        self.forks: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        origins: list[tuple[int, int] | None] = []
        for rollout, sample in enumerate(self.samples):
            origin = sample.branch_from
            if origin is not None:
                if origin[1] == 0:  # step 0 of a branch is the state that it left from
                    origin = origins[origin[0]] or origin
                self.forks[origin[0]][origin[1]].append(rollout)
            origins.append(origin)
        self.greedy_leaf = self.members.index(results.greedy(self.members[-1]))
        # For each rollout, how many of its tokens are on the greedy path.
        self.greedy_tokens = {self.greedy_leaf: len(self.samples[self.greedy_leaf].token_ids)}
        origin = origins[self.greedy_leaf]
        while origin is not None:
            self.greedy_tokens[origin[0]] = origin[1]
            origin = origins[origin[0]]

    def article(self) -> str:
        index = self.samples[0].problem
        problem, solution = self.results.problems[index], self.results.solution(index)
        gold = "" if solution is None else f'<p class="note">Gold answer: <code>{escape(solution)}</code></p>'
        return (
            f"<article><h2>Tree {self.tree}: problem {index}, {escape(problem.benchmark)}</h2>"
            f'<div class="problem">{escape(problem_text(problem.prompt))}</div>{gold}{self._from(0, 0, 0)}</article>\n'
        )

    def _from(self, rollout: int, start: int, depth: int, after_fork: bool = False) -> str:
        """A rollout from one of its steps on, with everything that branches from it."""
        steps = [step for step in self.forks[rollout] if step >= start + after_fork]
        if not steps:
            return self._tokens(rollout, start, len(self.samples[rollout].token_ids)) + self._leaf(rollout)
        step = min(steps)
        depth += step - start
        html = self._tokens(rollout, start, step)
        for child, first in [(rollout, step), *((branch, 0) for branch in self.forks[rollout][step])]:
            action = "goes on" if child == rollout else "branches"
            marked = ' class="greedy"' if first < self.greedy_tokens.get(child, 0) else ""
            html += f"<details open{marked}><summary>rollout {child} {action} at token {depth}</summary>"
            html += self._from(child, first, depth, after_fork=child == rollout) + "</details>"
        return html

    def _tokens(self, rollout: int, start: int, stop: int) -> str:
        sample = self.samples[rollout]
        edges = np.append(0, np.cumsum(sample.widths))[start : stop + 1]
        pieces = [escape(sample.text[left:right]) for left, right in pairwise(edges)]
        if len(sample.values):
            pieces = [
                f'<span style="background:{_colour(value, self.scale)}" title="{value:.3f}">{piece}</span>'
                for piece, value in zip(pieces, sample.values[start:stop], strict=True)
            ]
        return f'<div class="text">{"".join(pieces)}</div>'

    def _leaf(self, rollout: int) -> str:
        reward, answer = self.results.reward(self.members[rollout]), self.samples[rollout].answer
        if reward is None:
            badge = '<span class="reward">no reward</span>'
        else:
            badge = f'<span class="reward" style="background:{_colour(reward, self.scale)}">reward {reward:.3g}</span>'
        said = "no answer" if answer is None else f"answer <code>{escape(answer)}</code>"
        greedy = ", <b>greedy response</b>" if rollout == self.greedy_leaf else ""
        return f'<p class="leaf">{badge} {said}{greedy}</p>'
