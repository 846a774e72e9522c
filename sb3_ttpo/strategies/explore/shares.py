"""How the steps are shared between ordinary episodes, exploring and practice."""

from collections import defaultdict

import numpy as np

from sb3_ttpo.strategies.explore.paths import Paths
from sb3_ttpo.strategies.returns import Returns

# Search starts to fade when the policy has come this far towards the kept paths' return, and has faded at the second.
FADE = (0.4, 0.9)
# On a noisy env the kept paths were lucky, and no policy would reach their return.
NOISY_FADE = (0.0, 0.15)
# There, practice also misleads the policy. So search is cut to this for so many steps after an ordinary episode's find.
NOISY_NEED, NOISY_STEPS = 0.2, 50_000
# Of search, the share of practice: where starts vary, and where one path serves for all.
PRACTICE_SHARES = (0.25, 0.6)
# Of the exploring steps, those that the policy plays: while it knows no way to a reward, and once it does.
POLICY_SHARES = (0.1, 0.7)
# A little exploring goes on after search has faded, in case there is more to find. It halves over so many steps.
REMAINDER, REMAINDER_STEPS = 0.08, 20_000
MAX_OWED = 1024


class Shares:
    """Says what is due: ``"trunk"``, ``"practice"``, or exploring by the ``"policy"`` or with its ``"own"`` actions.

    :param most: the share of search while it is needed in full
    """

    def __init__(self, most: float):
        self.need = 1.0
        """From 1 while the policy earns nothing, to 0 when it earns nearly as much as the kept paths."""
        self._most, self._policy_share, self._unneeded_steps = most, POLICY_SHARES[0], 0
        self._practice_share = PRACTICE_SHARES[0]
        self._steps_since_ordinary_find = NOISY_STEPS
        self._owed: dict[str, float] = defaultdict(float)

    def review(self, returns: Returns, paths: Paths, has_seen_all: bool, starts_vary: bool, steps: int) -> None:
        """:param steps: since the last review"""
        if paths.ahead:
            ahead = float(np.quantile([path.gain(returns) for path in paths.ahead], 0.9))
            progress = returns.learned / (returns.learned + ahead)
            self.need = float(np.interp(progress, FADE if returns.is_deterministic else NOISY_FADE, (1, 0)))
        else:
            is_lost = not returns.is_known or returns.why_uninformative() is not None
            progress, self.need = 0.0, float(is_lost and not has_seen_all)
        self._steps_since_ordinary_find += steps
        if not returns.is_deterministic and self._steps_since_ordinary_find < NOISY_STEPS:
            self.need *= NOISY_NEED
        knows_a_way = progress > 0.05 or (bool(paths.ahead) and not starts_vary)
        self._policy_share = POLICY_SHARES[knows_a_way] if self.need else 0.0
        self._practice_share = PRACTICE_SHARES[not starts_vary]
        self._unneeded_steps = 0 if self.need else self._unneeded_steps + steps

    @property
    def has_faded(self) -> bool:
        return self._unneeded_steps >= REMAINDER_STEPS

    def note_ordinary_find(self) -> None:
        self._steps_since_ordinary_find = 0

    def _wanted(self, practice_need: float) -> dict[str, float]:
        search = self._most * self.need
        practice = search * self._practice_share * practice_need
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
