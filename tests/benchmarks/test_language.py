import dataclasses
import itertools
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from benchmarks.language import addition, fitting, peaks, training
from benchmarks.language.__main__ import EXPERIMENTS, main, options_of
from benchmarks.language.frozen import Frozen, sketch
from benchmarks.language.report import write_report
from benchmarks.language.scaling import score_at
from benchmarks.language.store import Store, where
from benchmarks.language.study import Study
from llm_ttpo.credit import by_critic
from llm_ttpo.rewards import math_reward
from tests.llm_ttpo.tiny import save_tiny_policy, tiny_tokenizer
from ttpo_core import SearchSettings, Start

LIMIT = 3
STOP_TOKENS = (0, 2)  # the end of the text, and of a chat turn


def holds_an_a(completions, **_):
    return [float("a" in completion[0]["content"]) for completion in completions]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    data = folder / "problems.csv"
    data.write_text("problem,answer\n" + "".join(f"{'b' * count},1\n" for count in range(1, 5)))
    study = Study(
        model=save_tiny_policy(folder / "base", tiny_tokenizer("ab\n")),
        checkpoint=str(folder / "checkpoint"),
        **dict.fromkeys(("train_data", "validation_data", "test_data"), str(data)),
        reward=f"{__name__}:holds_an_a",
        max_completion_length=LIMIT,
        gae_lambdas=(0.6,),
        learning_rates=(1e-2,),
        **{"problems": 2, "trees": 2, "max_rollouts": 2, "fixed_position": 1, "overlong_buffer": 1},
        **{"steps": 1, "rollouts": 16, "batch_size": 16},
    )
    fitting.train_critic(study, steps=1)
    return study


def test_the_splits_share_no_problem_and_the_verifier_accepts_only_flawless_totals():
    splits = addition.make_splits()
    assert len(set(itertools.chain(*splits.values()))) == sum(addition.SPLITS.values())
    assert addition.worked_answer((7, 3, 8)) == r"7+3=10+8=18\boxed{18}"
    answers = [addition.worked_answer((9,) * 7, slips) for slips in (None, random.Random(31))]
    assert math_reward(answers, solution=["63"] * 2) == [1, 0]


def test_a_sketch_keeps_inner_products():
    first, noise = torch.randn(2, 50_000, generator=torch.Generator().manual_seed(0)) + 1
    second = 2 * first - noise
    np.testing.assert_array_equal(sketch(first.split(999)), first)
    assert sketch([first], 4096) @ sketch([second], 4096) == pytest.approx(float(first @ second), rel=0.1)


def test_a_fraction_of_a_sample_lies_between_its_neighbours():
    independent = SimpleNamespace(scores=lambda metric, count: [1 - 0.5**count])
    assert [score_at(independent, "pass", count) for count in (0.5, 2, 2.5)] == [0.5, 0.75, 0.8125]


def test_a_finished_part_is_not_measured_again_nor_mixed_with_other_settings(tmp_path):
    store = Store(tmp_path, "budget", {"trees": 4})
    assert store.obtain({"seed": 0}, lambda: [{"gain": 0.5}]) == store.obtain({"seed": 0}, pytest.fail)
    with pytest.raises(ValueError, match="trees=4, not 8"):
        Store(tmp_path, "budget", {"trees": 8}).obtain({"seed": 1}, pytest.fail)
    assert store.rows() == [{"seed": 0, "gain": 0.5}]


def test_learning_rates_are_chosen_on_other_problems_and_another_seed(tmp_path, monkeypatch):
    study = Study(validation_data="validation", test_data="test", gae_lambdas=(), learning_rates=(1.0, 2.0, 3.0))
    best = {"validation": {"DAPO": 2.0, "REINFORCE++": 3.0}, "test": {"DAPO": 1.0, "REINFORCE++": 1.0}}

    def known_scores(study, run, data):
        return [{"avg": float(bool(run) and run["learning_rate"] == best[data][run["method"]]), "pass": 1.0}]

    monkeypatch.setattr(training, "train_and_score", known_scores)
    store = Store(tmp_path, "training", {})
    training.compare(study, store, seeds=[0, 1])
    assert {row["seed"] for row in where(store.rows(), split="validation")} == {training.TUNING_SEED}
    report = write_report(tmp_path, tmp_path / "page.md")
    assert "| DAPO | 2.0 | 0.000 [0.000, 0.000] |" in report
    assert "| REINFORCE++ | 3.0 | 0.000 [0.000, 0.000] |" in report
    best["validation"]["DAPO"] = 4.0
    store = Store(tmp_path / "grown", "training", {})
    for rates in ((1.0,), (1.0, 4.0)):
        training.compare(dataclasses.replace(study, learning_rates=rates), store, seeds=[0])
    grown = write_report(store.path.parent, tmp_path / "page.md").partition("The validation")[0]
    assert "| DAPO | 4.0 | 0.000 | - | 1.000 | - | 1 |" in grown and "| DAPO | 1.0 |" not in grown
    with pytest.raises(ValueError, match="can't be reported"):
        training.compare(study, store, seeds=[training.TUNING_SEED])


def test_ppo_and_ttpo_are_compared_at_their_own_rates_and_at_the_same_rate(tmp_path, monkeypatch):
    study = Study(gae_lambdas=(0.9,), learning_rates=(1.0, 2.0, 3.0))
    scores = {("PPO", 1.0): 0.5, ("PPO", 2.0): 0.1, ("TTPO", 1.0): 0.6, ("TTPO", 2.0): 0.8}

    def known_scores(study, run, data):
        return [{"avg": scores.get((run["method"], run["learning_rate"]), 0.0) if run else 0.0, "pass": 1.0}]

    monkeypatch.setattr(training, "train_and_score", known_scores)
    training.compare(study, Store(tmp_path, "training", {}), seeds=[0])
    own, _, same = write_report(tmp_path, tmp_path / "page.md").partition("at the same learning rate")
    assert "| TTPO, lambda 0.9 | 2.0 | 0.800 | +0.300 |" in own
    assert same.strip().splitlines()[-3:] == [
        "| TTPO, lambda 0.9 | 1.0 | 0.500 | 0.600 | +0.100 |",
        "| TTPO, lambda 0.9 | 2.0 | 0.100 | 0.800 | +0.700 |",
        "| TTPO from peaks, lambda 0.9 | 1.0 | 0.500 | 0.000 | -0.500 |",
    ]


def true_gradient(policy, prompt, rewarded_token):
    """Of the chance that a response holds the token, over every response."""
    responses = torch.tensor(list(itertools.product(range(policy.config.vocab_size), repeat=LIMIT)))
    logits = policy(torch.cat([torch.tensor(prompt).expand(len(responses), -1), responses], dim=1)).logits
    chances = logits[:, len(prompt) - 1 : -1].softmax(-1).gather(2, responses[..., None]).flatten(1).prod(1)
    before_eos = torch.isin(responses, torch.tensor(STOP_TOKENS)).cumsum(1) == 0
    expected_reward = chances[((responses == rewarded_token) & before_eos).any(1)].sum()
    return torch.cat([part.flatten() for part in torch.autograd.grad(expected_reward, policy.parameters())]).numpy()


@pytest.mark.slow
def test_the_reference_and_only_the_weighted_trees_estimate_the_true_gradient(study):
    model, rng, count = Frozen(study, study.train_data), np.random.default_rng(0), 640
    prompt = model.prompts(0)[0]
    truth = true_gradient(model.policy, prompt.token_ids, model.trainer.processing_class.convert_tokens_to_ids("a"))
    roots = model.continuations([prompt] * count, rng)
    forest = model.plant(roots, SearchSettings(max_searches=0), rng)
    going_on = [tree for tree, root in enumerate(roots) if len(root.token_ids) > 1] * 3
    suffixes = model.continuations([prompt] * len(going_on), rng, [roots[tree].token_ids[:1] for tree in going_on])
    for tree, suffix in zip(going_on, suffixes, strict=True):
        forest.add(suffix, Start(tree, (0, 1)))

    def error(estimate):
        return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)

    assert error(model.reference([prompt] * 20, rng)[0] / 20) < 0.2
    assert error(model.tree_gradient(forest.trees)[0] / count) < 0.2
    assert error(model.tree_gradient(forest.trees, weighted=False)[0] / count) > 1


@pytest.mark.slow
def test_every_experiment_runs_on_another_model_and_dataset_and_is_reported(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The small task's files are then out of reach.
    for name in EXPERIMENTS:
        arguments = [name, "--seeds", "0", "--results", str(tmp_path)]
        for option in [*options_of(name), "batch_size"]:
            value = getattr(study, option)
            arguments += [f"--{option.replace('_', '-')}", str(value[0] if isinstance(value, tuple) else value)]
        main(arguments)
    main(["report", "--results", str(tmp_path), "--page", str(tmp_path / "page.md")])
    assert all(f"<!-- end: {name} -->" in (tmp_path / "page.md").read_text() for name in EXPERIMENTS)
    naive, weighted = where(Store(tmp_path, "gradients").rows(), suffixes=0, groups=1)
    assert naive["bias"] == weighted["bias"] > 0
    assert sum(row["share"] for row in Store(tmp_path, "time").rows()) == pytest.approx(1, abs=1e-3)
    branches = {row["branches"] for row in where(Store(tmp_path, "bias").rows(), budget=1) if "method" in row}
    assert min(branches) > 0


@pytest.mark.parametrize("method", ["PPO", "TTPO", "DAPO", "REINFORCE++"])
@pytest.mark.slow
def test_every_method_draws_as_many_rollouts_for_one_update(study, tmp_path, method, monkeypatch):
    scored = []

    def counting(completions, **_):
        scored.extend(completions)
        return holds_an_a(completions)

    monkeypatch.setattr(Study, "reward_function", lambda self: counting)
    trainer = fitting.make_trainer(study, tmp_path, method, 0.6, max_steps=2)
    trainer.train()
    assert len(scored) == 2 * study.rollouts


def test_the_trial_of_peaks_trains_on_unweighted_retries_from_the_highest_value(study, tmp_path, monkeypatch):
    trees, weights, samples_by_tree = [], [], by_critic.samples_by_tree

    def watching(text_trees, *args):
        grouped = samples_by_tree(text_trees, *args)
        trees.extend(text_tree.tree for text_tree in text_trees)
        weights.extend(sample.columns["weights"] for samples in grouped for sample in samples)
        return grouped

    monkeypatch.setattr(by_critic, "samples_by_tree", watching)
    run = {"method": peaks.METHOD, "gae_lambda": 0.6, "max_steps": 3}
    fitting.train(dataclasses.replace(study, max_completion_length=12), tmp_path, {"run": run})
    searched = [tree for tree in trees if len(tree) > 1]
    assert searched and set(np.concatenate(weights)) == {1}
    for tree in searched:
        assert tree.backup == "none" and tree.origin(1) == (0, tree.values(0).argmax())


def test_a_missing_task_names_the_command_that_makes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=r"python -m benchmarks\.language prepare"):
        main(["budget", "--results", str(tmp_path)])
