"""How the steps are shared between ordinary episodes, exploring and practice."""

from collections import defaultdict

import numpy as np

from sb3_ttpo.strategies.explore.paths import Paths
from sb3_ttpo.strategies.returns import Returns

# Search starts to fade when the policy has come this far towards the kept paths' return, and has faded at the second.
FADE = (0.2, 0.7)
PRACTICE_SHARE = 0.3
# Of the exploring steps, those that the policy plays: before it has learned anything, and once it has.
POLICY_SHARES = (0.1, 0.7)
# A little exploring goes on after search has faded, in case there is more to find. It halves over so many steps.
REMAINDER, REMAINDER_STEPS = 0.08, 20_000
MAX_OWED = 1024


class Shares:
    """Says which kind of run is due: ``"trunk"``, ``"practice"``, or exploring by ``"policy"`` or with ``"own"`` actions.

    :param most: the share of search while it is needed in full
    """

    def __init__(self, most: float):
        self.need = 1.0
        """From 1 while the policy earns nothing, to 0 when it earns nearly as much as the kept paths."""
        self._most, self._policy_share, self._unneeded_steps = most, POLICY_SHARES[0], 0
        self._owed: dict[str, float] = defaultdict(float)

    def review(self, returns: Returns, paths: Paths, has_seen_all: bool, steps: int) -> None:
        """:param steps: since the last review"""
        if paths.ahead:
            ahead = float(np.quantile([path.gain(returns) for path in paths.ahead], 0.9))
            progress = returns.learned / (returns.learned + ahead)
            self.need = float(np.interp(progress, FADE, (1, 0)))
        else:
            is_lost = not returns.is_known or returns.why_uninformative() is not None
            progress, self.need = 0.0, float(is_lost and not has_seen_all)
        self._policy_share = POLICY_SHARES[progress > 0.05] if self.need else 0.0
        self._unneeded_steps = 0 if self.need else self._unneeded_steps + steps

    def _wanted(self, practice_need: float) -> dict[str, float]:
        search = self._most * self.need
        practice = search * PRACTICE_SHARE * practice_need
        exploring = max(search - practice, self._most * REMAINDER / (1 + self._unneeded_steps / REMAINDER_STEPS))
        policy = exploring * self._policy_share
        return {"trunk": 1 - exploring - practice, "own": exploring - policy, "policy": policy, "practice": practice}

    def due(self, practice_need: float) -> str:
        """:param practice_need: from 0 to 1, how much there is for this env to practise"""
        return max((kind for kind, share in self._wanted(practice_need).items() if share), key=self._owed.__getitem__)

    def spend(self, kind: str, steps: int, practice_need: float) -> None:
        for each, share in self._wanted(practice_need).items():
            self._owed[each] = min(self._owed[each] + share * steps, MAX_OWED)
        self._owed[kind] -= steps
