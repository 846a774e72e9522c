"""The paper's definitions, written plainly: one object per state and transition, and recursion."""


class Node:
    def __init__(self):
        self.children = []


class Edge:
    def __init__(self, rollout, step, value, delta, source):
        self.value = value
        self.key, self.delta, self.source, self.target = (rollout, step), delta, source, Node()
        source.children.append(self)


class ReferenceTree:
    """Exact when given Fractions."""

    def __init__(self, gamma, gae_lambda, backup, guidance="reward"):
        self.gamma, self.gae_lambda, self.backup, self.guidance = gamma, gae_lambda, backup, guidance
        self.root, self.rollouts = Node(), []

    def add(self, rewards, values, last_value=0, branch_from=None):
        node = self.root if branch_from is None else self.rollouts[branch_from[0]][branch_from[1]].source
        edges = []
        for step, (reward, value, next_value) in enumerate(
            zip(rewards, values, [*values[1:], last_value], strict=True)
        ):
            truncated = self.guidance == "value" and step == len(rewards) - 1
            delta = 0 if truncated else reward + self.gamma * next_value - value
            edges.append(Edge(len(self.rollouts), step, value, delta, node))
            node = edges[-1].target
        self.rollouts.append(edges)

    def advantage(self, edge):
        children = [self.advantage(child) for child in edge.target.children]
        if not children:
            return edge.delta
        backed_up = {"max": max(children), "mean": sum(children) / len(children), "none": children[0]}[self.backup]
        return edge.delta + self.gamma * self.gae_lambda * backed_up

    def weights(self):
        found = {}

        def visit(node, weight):
            for edge in node.children:
                found[edge.key] = weight / len(node.children)
                visit(edge.target, found[edge.key])

        visit(self.root, 1.0)
        return found

    def greedy_path(self):
        node, path = self.root, []
        while node.children:
            path.append(max(node.children, key=self.advantage))  # max() keeps the first, which is the oldest
            node = path[-1].target
        return path

    def site(self, length_penalty):
        path = self.greedy_path()
        advantages = [self.advantage(edge) for edge in path]
        scores = [
            -sum(self.gamma**k * advantage for k, advantage in enumerate(advantages[t:]))
            / (len(path) - t) ** length_penalty
            for t in range(len(path))
        ]
        return path[scores.index(max(scores))].key, max(scores)

    def peak(self):
        path = self.greedy_path()
        top, bottom = (pick(path, key=lambda edge: edge.value) for pick in (max, min))
        rise, fall = top.value - path[0].value, top.value - path[-1].value
        stands_out = 5 * min(rise, fall) > top.value - bottom.value
        return (top.key, min(rise, fall)) if stands_out else (path[0].key, 0)
