"""A tiny task and trainer, and trees of a known shape."""

import os

import torch
from datasets import Dataset

from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.rollouts import Response
from llm_ttpo.text_forest import TextForest
from llm_ttpo.training.sharding import gathered
from tests.llm_ttpo.tiny import tiny_critic, tiny_policy, tiny_tokenizer
from ttpo_core import Start

ON_GPU = "TTPO_TEST_GPU" in os.environ
TOKENIZER = tiny_tokenizer("abcd")
PROMPTS = ["a", "bcd", "cc", "dabca", "b"]
LIMIT = 6
# Releases of transformers differ in the name.
CHECKPOINTING = (
    "activation_checkpointing" if hasattr(TTPOConfig, "activation_checkpointing") else "gradient_checkpointing"
)
# One step then moves each parameter by minus its gradient.
PLAIN_SGD = {"optim": "sgd", "learning_rate": 1.0, "critic_learning_rate": 1.0, "max_grad_norm": 0.0}
CRITICS_OWN = ("search_rounds", "gae_lambda", "critic_learning_rate")

# (prompt, [(branch_from, own tokens, reward), ...]). Token 0 is EOS and padding.
KNOWN_TREES = [
    (
        "dabca",
        [
            (None, [4, 5, 6, 7, 4, 5], 0.0),  # cut at the length limit
            ((0, 5), [0], 0.3),  # at the last token, which is at the limit
            ((0, 2), [7, 7, 6, 0], 1.0),
            ((2, 2), [4, 4], 0.6),  # inside a branch
            ((2, 0), [6, 0], 0.1),  # a third sibling, which draws the first rollout's token again
        ],
    ),
    ("a", [(None, [0], 0.2), ((0, 0), [5, 4, 0], 0.9), ((0, 0), [0], 0.2)]),  # an immediate EOS, retried at the root
    ("cc", [(None, [6, 5, 0], 0.7)]),
]


def share_of_a(completions, **_):
    return [completion.count("a") / LIMIT for completion in completions]


def config(output_dir, **options):
    defaults = {
        "max_steps": 1,
        "rollouts_per_round": 6,
        "search_rounds": 3,
        "max_completion_length": LIMIT,
        "gae_lambda": 0.7,
        "learning_rate": 1e-2,
        "critic_learning_rate": 1e-2,
        "lr_scheduler_type": "constant",
        CHECKPOINTING: False,
        "logging_steps": 1,
        "save_strategy": "no",
        "disable_tqdm": True,
        "use_cpu": not ON_GPU,
    }
    if options.get("credit") == "siblings":
        defaults = {name: each for name, each in defaults.items() if name not in CRITICS_OWN}
        defaults |= {"rollouts_per_round": 8, "num_generations": 4}
    return TTPOConfig(str(output_dir), **defaults | options)


def make_trainer(output_dir, given=None, kind=TTPOTrainer, **options):
    """``given`` replaces arguments of the trainer, and ``options`` those of its config."""
    given = dict(given or {})
    if "model" not in given:
        given["model"] = tiny_policy(TOKENIZER)
        given.setdefault("critic", None if options.get("credit") == "siblings" else tiny_critic(given["model"]))
    defaults = {
        "reward_funcs": share_of_a,
        "train_dataset": Dataset.from_dict({"prompt": PROMPTS}),
        "processing_class": TOKENIZER,
    }
    return kind(args=config(output_dir, **options), **defaults | given)


def trained(*arguments, **options):
    trainer = make_trainer(*arguments, **options)
    trainer.train()
    return trainer


class OnKnownTrees(TTPOTrainer):
    """Trains on ``known`` in place of what the search would find."""

    known = KNOWN_TREES

    def collect_trees(self, rng, tally):
        forest = TextForest(self.args.search_settings())
        with gathered(self.critic.model, self.accelerator):
            for index, (text, rollouts) in enumerate(self.known):
                (prompt,) = self.encoder.encode([{"prompt": text}])
                for state, tokens, reward in rollouts:
                    prefix = forest.trees[index].prefix(*state) if state else []
                    response = Response(prompt, prefix + tokens, len(prefix), reward=reward)
                    (response.values,) = self.critic.values([response.row])
                    forest.add(response, state and Start(index, state))
        return forest.trees


def weights_of(trainer):
    """Every parameter of the policy and the critic by name, whole even if it is sharded."""
    return named_weights(trainer.model, trainer.critic and trainer.critic.model)


def named_weights(policy, critic):
    named = [*policy.named_parameters("policy"), *(critic.named_parameters("critic") if critic else ())]
    return {name: getattr(value, "full_tensor", value.clone)().detach().cpu() for name, value in named}


def assert_same_weights(got, expected, tolerance=0.0):
    torch.testing.assert_close(got, expected, atol=tolerance, rtol=0)


def step_logs(trainer):
    return [entry for entry in trainer.state.log_history if "loss" in entry]
