"""Look up finished runs."""

from collections import defaultdict

import numpy as np

from benchmarks.control.store import Row, Store, key_of


class Results:
    """The runs of one budget. Those of different budgets are never pooled."""

    def __init__(self, store: Store, steps: int):
        self.steps = steps
        self._curves = store.curves()
        self._rows: dict[tuple[str, str, str], list[Row]] = defaultdict(list)
        for row in store.rows():
            if int(row["steps"]) == steps:
                self._rows[row["suite"], row["env"], row["variant"]].append(row)

    def count(self, suite: str, env: str, variant: str) -> int:
        return len(self._rows[suite, env, variant])

    def column(self, suite: str, env: str, variant: str, name: str = "eval_return") -> np.ndarray:
        """One figure for each seed."""
        return np.array([float(row[name] or "nan") for row in self._rows[suite, env, variant]])

    def curves(self, suite: str, env: str, variant: str) -> np.ndarray:
        """``[seed, point]``."""
        return np.array([self._curves[key_of(row)] for row in self._rows[suite, env, variant]])

    def shared_envs(self, envs: tuple[str, ...], *arms: tuple[str, str]) -> list[str]:
        """The envs on which every ``(suite, variant)`` has a run."""
        return [env for env in envs if all(self.count(suite, env, variant) for suite, variant in arms)]


Cell = tuple[str, Results]  # an env, and the runs of one budget
