"""DAPO's dynamic sampling: a group whose rewards are all equal gives way to one of a new prompt."""

from collections import defaultdict
from collections.abc import Callable

from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.ranks import Ranks


def grow_with_signal(grow: Callable[[], list[TextTree]], groups: int, tries: int, ranks: Ranks) -> list[TextTree]:
    """This rank's trees of the first ``groups`` groups with unequal rewards. The earliest others fill what is left.

    :param grow: draws a batch of that many groups
    """
    trees, rewards = list[TextTree](), defaultdict[int, set[float | None]](set)
    for number in range(tries):
        batch = grow()
        responses = [response for tree in batch for response in tree.responses]
        for response in responses:
            response.group += number * groups
        for group, reward in ranks.concatenate([(each.group, each.reward) for each in responses]):
            rewards[group] |= {reward} - {None}
        trees += batch
        if sum(len(each) > 1 for each in rewards.values()) >= groups:
            break
    kept = set(sorted(rewards, key=lambda group: (len(rewards[group]) < 2, group))[:groups])
    return [tree for tree in trees if tree.responses[0].group in kept]
