"""The paper's update, written plainly: an object for each token, a forward pass for each state, full logits.

It uses nothing of the library but the shape of the trees and their tokens and rewards.
"""

import copy
from dataclasses import dataclass, field

import torch


@dataclass
class State:
    tokens: list
    children: list = field(default_factory=list)


@dataclass
class Transition:
    state: State
    token: int
    reward: float
    after: State


def grow(text_tree):
    """Returns the root, having linked one transition for each token that a rollout drew."""
    root = State(text_tree.prompt.token_ids)
    paths = []
    for index, response in enumerate(text_tree.responses):
        path = [root] if index == 0 else paths[text_tree.tree.origin(index)[0]][: response.start + 1]
        for token in response.token_ids[response.start :]:
            after = State([*path[-1].tokens, token])
            ends = len(path) == len(response.token_ids)
            path[-1].children.append(Transition(path[-1], token, response.reward if ends else 0.0, after))
            path.append(after)
        paths.append(path)
    return root


def value(critic, state, sigmoid):
    output = critic(torch.tensor([state.tokens])).logits[0, -1, 0]
    return output.sigmoid() if sigmoid else output


def distribution(policy, state, args):
    return torch.distributions.Categorical(logits=policy(torch.tensor([state.tokens])).logits[0, -1] / args.temperature)


@torch.no_grad()
def walk(state, weight, policy, critic, args, sigmoid):
    """Give each transition below a state its weight, old value, old log-probability and advantage; return them all."""
    found = []
    for x in state.children:
        x.weight = weight / len(state.children)
        x.value = value(critic, state, sigmoid).item()
        x.log_prob = distribution(policy, state, args).logits[x.token].item()
        found += [x, *walk(x.after, x.weight, policy, critic, args, sigmoid)]
        below = [child.advantage for child in x.after.children] or [0.0]
        next_value = x.after.children[0].value if x.after.children else 0.0
        backup = max(below) if args.backup == "max" else sum(below) / len(below)
        x.advantage = x.reward + args.gamma * next_value - x.value + args.gamma * args.gae_lambda * backup
    return found


def update(policy, critic, text_trees, args, minibatches=None, sigmoid=False, initial_policy=None):
    """Train both models in place with SGD. ``minibatches`` lists the trees of each optimiser step."""
    initial_policy = initial_policy or copy.deepcopy(policy)
    by_tree = [walk(grow(tree), 1.0, policy, critic, args, sigmoid) for tree in text_trees]
    everything = [x for tree in by_tree for x in tree]
    mass = sum(x.weight for x in everything)
    mean = sum(x.weight * x.advantage for x in everything) / mass
    freedom = mass - sum(x.weight**2 for x in everything) / mass
    std = (sum(x.weight * (x.advantage - mean) ** 2 for x in everything) / freedom) ** 0.5

    def policy_term(x):
        advantage = (x.advantage - mean) / std if args.normalize_advantage else x.advantage
        now = distribution(policy, x.state, args)
        ratio = (now.logits[x.token] - x.log_prob).exp()
        clipped = ratio.clamp(1 - args.epsilon, 1 + (args.epsilon_high or args.epsilon))
        term = -torch.min(ratio * advantage, clipped * advantage) - args.entropy_coef * now.entropy()
        if args.beta:
            gap = distribution(initial_policy, x.state, args).logits[x.token].detach() - now.logits[x.token]
            term = term + args.beta * ratio * (gap.exp() - gap - 1)
        return term

    def value_term(x):
        now, target = value(critic, x.state, sigmoid), x.advantage + x.value
        clipped = x.value + (now - x.value).clamp(-args.clip_range_vf, args.clip_range_vf)
        return torch.max((now - target) ** 2, (clipped - target) ** 2)

    for trees in minibatches or [range(len(by_tree))] * args.num_iterations:
        chosen = [x for tree in trees for x in by_tree[tree]]
        for model, term, rate in (
            (policy, policy_term, args.learning_rate),
            (critic, value_term, args.critic_learning_rate),
        ):
            model.zero_grad()
            (sum(x.weight * term(x) for x in chosen) / sum(x.weight for x in chosen)).backward()
            if args.max_grad_norm:
                torch.nn.utils.clip_grad_norm_(model.parameters(), args.max_grad_norm)
            torch.optim.SGD(model.parameters(), rate).step()
