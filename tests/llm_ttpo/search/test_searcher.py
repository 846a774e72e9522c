import re
from collections import Counter

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast

from llm_ttpo.critic import Critic
from llm_ttpo.search import Searcher, score, search
from llm_ttpo.search.records import to_line
from llm_ttpo.search.rounds import token_texts
from tests.llm_ttpo.search.boxing import PROBLEMS

# With the default lambda, responses this short would nearly always be retried from their first token.
SMALL = {"max_completion_length": 12, "gae_lambda": 0.0, "progress_bar": False}


@pytest.fixture(scope="module")
def searcher(checkpoint):
    return Searcher(checkpoint, **SMALL)


def rollouts(results):
    return [to_line(sample) for sample in results.samples]


def whole_tokens(results, sample):
    return results.prefix_tokens(sample.tree, sample.branch_from) + sample.token_ids.tolist()


@pytest.mark.parametrize("guidance", ["reward", "value"])
@pytest.mark.slow
def test_the_budget_is_exact_and_shared_and_each_record_is_true(checkpoint, searcher, guidance):
    results = searcher.search(PROBLEMS, budget=6, guidance=guidance)
    spent = Counter(sample.problem for sample in results.samples)
    assert sum(spent.values()) == 6 * len(PROBLEMS)
    assert len(spent) == len(PROBLEMS) and len(set(spent.values())) > 1
    assert 2 < max(map(len, results.trees)) <= 4
    assert results.tokens() < sum(len(whole_tokens(results, sample)) for sample in results.samples)

    tokenizer, critic = AutoTokenizer.from_pretrained(checkpoint), Critic.load(checkpoint).model
    for sample in results.samples:
        problem, tokens = PROBLEMS[sample.problem], whole_tokens(results, sample)
        assert len(tokens) <= 12
        assert results.response(sample.index) == tokenizer.decode(tokens, skip_special_tokens=True)
        boxes = re.findall(r"\\boxed\{([\d.]+)\}", results.response(sample.index))
        assert results.reward(sample.index) == (bool(boxes) and float(boxes[-1]) == float(problem["solution"]))
        prompt = tokenizer.apply_chat_template(problem["prompt"], add_generation_prompt=True)["input_ids"]
        values = critic(torch.tensor([prompt + tokens[:-1]])).logits[0, -len(sample.token_ids) :, 0]
        assert sample.values == pytest.approx(values.detach().numpy(), abs=1e-4)
    assert {results.reward(sample.index) for sample in results.samples} == {0, 1}


@pytest.mark.parametrize("gae_lambda", [0.5, 0.999])
@pytest.mark.parametrize("guidance", ["reward", "value"])
def test_the_second_round_retries_what_the_paper_says(checkpoint, guidance, gae_lambda):
    problems = PROBLEMS * 4
    results = search(checkpoint, problems, 2, guidance, **SMALL | {"gae_lambda": gae_lambda})
    sites = {}
    for root in results.samples[: len(problems)]:
        values, n = root.values, len(root.values)
        deltas = [*np.diff(values), root.reward - values[-1] if guidance == "reward" else 0]
        advantages = [sum(gae_lambda ** (j - t) * deltas[j] for j in range(t, n)) for t in range(n)]
        gains = [-sum(advantages[t:]) for t in range(n)]
        sites[root.tree] = max(gains), (0, int(np.argmax(gains)))
    baseline = 0 if guidance == "reward" else np.mean([gain for gain, _ in sites.values()])
    expected = {tree: site for tree, (gain, site) in sites.items() if gain > baseline}
    assert {sample.tree: sample.branch_from for sample in results.samples if sample.branch_from} == expected
    assert 0 < len(expected) < len(problems)


@pytest.mark.slow
def test_a_smaller_budget_is_the_start_of_a_larger_one(searcher):
    assert rollouts(searcher.search(PROBLEMS, budget=2)) == rollouts(searcher.search(PROBLEMS, budget=4))[:12]


def test_the_baseline_has_k_whole_responses_to_each_problem_and_needs_no_critic(policy_folder):
    results = Searcher(policy_folder, **SMALL).sample(PROBLEMS, budget=3)
    assert Counter(sample.problem for sample in results.samples) == dict.fromkeys(range(6), 3)
    assert all(sample.branch_from is None for sample in results.samples)
    assert len({sample.text for sample in results.samples}) == 18


@pytest.mark.slow
def test_value_guided_search_does_not_read_the_gold_answers(checkpoint, searcher, tmp_path):
    output = tmp_path / "run.jsonl"

    class Sealed(dict):
        """Opens only when every rollout is in the file."""

        def check(self, key):
            assert key in ("prompt", "benchmark") or output.read_text().count('"type":"rollout"') == 24

        def __getitem__(self, key):
            self.check(key)
            return super().__getitem__(key)

        def get(self, key, default=None):
            self.check(key)
            return super().get(key, default)

    sealed = searcher.search([Sealed(row) for row in PROBLEMS], 4, "value", output)
    wrong = searcher.search([row | {"solution": "4"} for row in PROBLEMS], 4, "value")
    absent = searcher.search([{"prompt": row["prompt"]} for row in PROBLEMS], 4, "value")
    assert rollouts(sealed) == rollouts(wrong) == rollouts(absent)
    assert [c.response for c in sealed.choices()] == [c.response for c in absent.choices()]
    assert sealed.grades.rewards != wrong.grades.rewards and absent.grades is None
    assert rollouts(searcher.search(PROBLEMS, 4)) != rollouts(
        searcher.search([r | {"solution": 4} for r in PROBLEMS], 4)
    )


def test_any_reward_function_guides_and_none_is_not_taken_for_zero(checkpoint):
    calls = []

    async def brevity(completions, level, **kwargs):
        calls.extend(level)
        return [None if n == 0 else -len(text) / 10 for text, n in zip(completions, level, strict=True)]

    problems = [{"prompt": "Say", "level": n} for n in range(4)]
    results = search(checkpoint, problems, budget=3, reward_funcs=brevity, reward_weights=[2], **SMALL)
    assert len(calls) == 12
    assert {s.problem for s in results.samples if s.branch_from} == {1, 2, 3}
    assert results.choices()[1].reward == pytest.approx(-len(results.choices()[1].response) / 5)
    assert [(row.metric, row.problems) for row in score(results, budgets=[3])] == [("best", 3)]


@pytest.mark.slow
def test_no_branch_starts_after_the_first_box(checkpoint, searcher):
    def late_branches(results):
        prefixes = [results.prefix_tokens(s.tree, s.branch_from) for s in results.samples]
        return sum(r"\boxed" in searcher.models.tokenizer.decode(prefix) for prefix in prefixes)

    assert late_branches(searcher.search(PROBLEMS * 3, 4, "value")) > 0
    assert late_branches(search(checkpoint, PROBLEMS * 3, 4, "value", branch_no_later_than=r"\boxed", **SMALL)) == 0


@pytest.mark.slow
def test_a_separate_policy_and_critic_search_as_the_checkpoint_does(checkpoint, searcher, tmp_path):
    policy, tokenizer = AutoModelForCausalLM.from_pretrained(checkpoint), AutoTokenizer.from_pretrained(checkpoint)
    policy.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    expected = rollouts(searcher.search(PROBLEMS, 3))
    assert rollouts(search(tmp_path, PROBLEMS, 3, critic=f"{checkpoint}/critic", **SMALL)) == expected
    assert rollouts(search(policy, PROBLEMS, 3, critic=Critic.load(checkpoint).model, **SMALL)) == expected
    with pytest.raises(ValueError, match="Search needs a critic"):
        search(tmp_path, PROBLEMS, **SMALL)


@pytest.mark.slow
def test_saved_adapters_are_applied(checkpoint, searcher, tmp_path):
    config = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    torch.manual_seed(0)
    adapted = get_peft_model(AutoModelForCausalLM.from_pretrained(checkpoint), config)
    adapted.save_pretrained(tmp_path)
    from_folder = rollouts(Searcher(tmp_path, **SMALL).sample(PROBLEMS, 1))
    assert from_folder == rollouts(Searcher(adapted, **SMALL).sample(PROBLEMS, 1))
    assert from_folder != rollouts(searcher.sample(PROBLEMS, 1))


def test_the_progress_bar_counts_rollouts(checkpoint, capsys):
    search(checkpoint, PROBLEMS, 2, max_completion_length=2)
    assert re.search(r"reward-guided: 100%.*12/12", capsys.readouterr().err)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"budget": 0}, "budget=0"),
        ({"guidance": "vote"}, "guidance='vote'"),
        ({"temperature": 0}, "temperature=0"),
        ({"top_p": 2}, "top_p=2"),
        ({"dtype": "int4"}, "dtype='int4'"),
        ({"vllm_server_base_url": "http://127.0.0.1:1"}, "Set use_vllm"),
        ({"problems": "exam.csv"}, "Pass load_problems"),
        ({"problems": []}, "holds no rows"),
        ({"problems": [{"question": "1+1"}]}, "no 'prompt' column"),
        ({"problems": [{"prompt": "1+1"}]}, "use guidance='value'"),
        ({"problems": [*PROBLEMS, {"prompt": "x" * 1020}]}, "Row 6 of the problems is too long"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(checkpoint, tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        search(checkpoint, **{"problems": PROBLEMS, "output": tmp_path / "run.jsonl"} | SMALL | arguments)
    assert list(tmp_path.iterdir()) == []


def test_a_character_split_over_tokens_is_kept_whole():
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    backend = Tokenizer(models.BPE({byte: index for index, byte in enumerate(alphabet)}, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend)
    assert token_texts(tokenizer, tokenizer.encode("2π ≈")) == ["2", "", "π", " ", "", "", "≈"]
    assert token_texts(tokenizer, tokenizer.encode("2≈")[:-1]) == ["2", "", "\ufffd"]
