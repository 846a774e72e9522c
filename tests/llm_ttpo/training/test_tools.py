"""Tools and environments."""

import asyncio
import itertools
import threading
import time

import pytest
import torch
from trl.chat_template_utils import qwen3_chat_template, qwen3_template

from llm_ttpo.generation import Draw
from llm_ttpo.training.tree_log import format_tree, tree_record
from llm_ttpo.turns.calls import start_call
from tests.llm_ttpo.tiny import tiny_critic, tiny_policy, tiny_tokenizer
from tests.llm_ttpo.training.helpers import assert_same_weights, make_trainer, named_weights, step_logs, weights_of

CALL = '<tool_call>{"name": "%s", "arguments": {}}</tool_call>'
TEMPLATE = (
    "{% for m in messages %}{% if m.role == 'assistant' %}<|im_start|>{{ m.content }}"
    "{% for call in m.tool_calls or [] %}" + CALL % "{{ call.function.name }}" + "{% if call.function.arguments %}"
    "{{ call.function.arguments | tojson }}{% endif %}{% endfor %}<|im_end|>"
    "{% else %}{{ m.content }}{% endif %}{% endfor %}{% if add_generation_prompt %}<|im_start|>{% endif %}"
)
ASK = [{"prompt": [{"role": "user", "content": "b"}]}]


def calling_tokenizer(tool):
    """A whole call is one token, so that a random model makes some."""
    tokenizer = tiny_tokenizer("ab")
    tokenizer.add_tokens([CALL % tool])
    tokenizer.chat_template = TEMPLATE
    tokenizer.response_template = qwen3_template | {"start_anchor": "<|im_start|>"}
    return tokenizer


def tool_trainer(folder, tool, given, **options):
    tokenizer = calling_tokenizer(tool)
    policy = tiny_policy(tokenizer)
    given = {"model": policy, "processing_class": tokenizer, "train_dataset": ASK, "reward_funcs": None} | given
    if options.setdefault("credit", "siblings") == "critic":
        given["critic"], options["max_search_fraction"] = tiny_critic(policy), 1.0
    return make_trainer(folder, given, **{"max_completion_length": 24, "rollouts_per_round": 48} | options)


class Counter:
    """Replies with as many letters as it has had calls."""

    def reset(self, **_):
        self.calls = 0

    def count(self):
        """Count one more."""
        self.calls += 1
        return "a" * self.calls

    def get_reward(self):
        return self.calls / 10


class SavedCounter(Counter):
    def get_snapshot_state(self):
        return self.calls

    def set_snapshot_state(self, state):
        self.calls = state


def responses_of(trainer):
    return [response for tree in trainer.trees for response in tree.responses]


def late_branches(trainer):
    return [each for each in responses_of(trainer) if each.turns[0].end <= each.start]


@pytest.mark.parametrize("credit", ["siblings", "critic"])
@pytest.mark.parametrize(("kind", "replay"), [(SavedCounter, False), (Counter, True)])
def test_a_branch_finds_the_environment_as_it_was(tmp_path, credit, kind, replay):
    trainer = tool_trainer(
        tmp_path,
        "count",
        {"environment_factory": kind},
        credit=credit,
        replay_tool_calls=replay,
        rollouts_per_round=768 if credit == "siblings" else 128,
    )
    trainer.train()
    assert late_branches(trainer)
    for response in responses_of(trainer):
        replies = [reply.text for turn in response.turns for reply in turn.replies]
        assert replies == ["a" * (number + 1) for number in range(len(replies))]
        assert response.rewards_by_function == {kind.__name__: len(replies) / 10}
        assert not any(turn.stop <= response.start < turn.end for turn in response.turns)


@pytest.mark.parametrize("credit", ["siblings", "critic"])
def test_without_leave_to_replay_no_call_is_repeated_and_it_says_so(tmp_path, credit):
    trainer = tool_trainer(tmp_path, "count", {"environment_factory": Counter}, credit=credit)
    with pytest.warns(UserWarning, match="Counter can't be restored.*replay_tool_calls=True"):
        trainer.train()
    assert {response.start for response in responses_of(trainer)} == {0}


@pytest.mark.filterwarnings("ignore:Every reward function")
def test_a_replay_that_differs_is_left_out_and_ends_replays(tmp_path):
    ticks = itertools.count()

    class Clock(Counter):
        def count(self):
            """Tell the time."""
            return f"{next(ticks):b}".replace("0", "a").replace("1", "b")

    trainer = tool_trainer(
        tmp_path,
        "count",
        {"environment_factory": Clock},
        replay_tool_calls=True,
        rollouts_per_round=768,
        max_completion_length=40,
    )
    with pytest.warns(UserWarning, match="Clock gave other replies"):
        trainer.train()
    assert not late_branches(trainer)
    trainer.train()
    assert {response.start for response in responses_of(trainer)} == {0}


def test_the_loss_equals_a_token_by_token_reference_over_several_turns(tmp_path):
    options = {"optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0.0, "scale_rewards": "none", "max_searches": 0}
    trainer = tool_trainer(
        tmp_path,
        "count",
        {"environment_factory": Counter},
        **options,
        rollouts_per_round=64,
        num_generations=64,
        seed=1,
    )
    draws, generate = {}, trainer.sampler.generator.generate

    def noted(requests):
        results = generate(requests)
        draws.update(
            {(request.seed, *request.token_ids): draw for request, draw in zip(requests, results, strict=True)}
        )
        return results

    trainer.sampler.generator.generate = noted
    trainer.train()
    responses, policy, terms = responses_of(trainer), tiny_policy(trainer.processing_class), []
    assert max(len(response.turns) for response in responses) > 2
    mean = sum(response.reward for response in responses) / len(responses)
    for response in responses:
        whole, starts = response.prompt.token_ids + response.token_ids, [0, *(turn.end for turn in response.turns)]
        for start in (len(response.prompt.token_ids) + each for each in starts[:-1]):
            candidates = [draw for key, draw in draws.items() if list(key[1:]) == whole[:start]]
            draw = max((each for each in candidates if each == whole[start : start + len(each)]), key=len)
            for place in range(start, start + len(draw)):
                log_prob = policy(torch.tensor([whole[:place]])).logits[0, -1].log_softmax(-1)[whole[place]]
                terms.append(-(response.reward - mean) * log_prob)
    assert len(terms) == sum(map(len, draws.values())) < sum(len(response.token_ids) for response in responses)
    (sum(terms) / len(terms)).backward()
    torch.optim.SGD(policy.parameters(), 1.0).step()
    assert_same_weights(weights_of(trainer), named_weights(policy, None), 1e-5)


def test_with_qwen3s_template_the_tokens_are_those_of_the_whole_conversation(tmp_path):
    def add(a: int, b: int) -> int:
        """Add.

        Args:
            a: one
            b: another
        """
        return a + b

    tokenizer, seen = tiny_tokenizer(), []
    tokenizer.chat_template, tokenizer.eos_token = qwen3_chat_template, "<|im_end|>"
    turns = ['<tool_call>\n{"name": "add", "arguments": {"a": 3, "b": 4}}\n</tool_call><|im_end|>', "7<|im_end|>"]
    script = iter(turns)

    def reward(completions, **_):
        seen.extend(completions)
        return [1.0] * len(completions)

    given = {"model": tiny_policy(tokenizer), "processing_class": tokenizer, "train_dataset": ASK, "tools": [add]}
    trainer = make_trainer(
        tmp_path, given | {"reward_funcs": reward}, max_completion_length=200, search_rounds=1, rollouts_per_round=1
    )
    trainer.sampler.generator.generate = lambda requests: [Draw(tokenizer.encode(next(script)))]
    trainer.train()
    (response,) = responses_of(trainer)
    assert '"name": "add"' in tokenizer.decode(response.prompt.token_ids)
    reply = "\n<|im_start|>user\n<tool_response>\n7\n</tool_response><|im_end|>\n<|im_start|>assistant\n"
    assert tokenizer.decode(response.token_ids) == turns[0] + reply + turns[1]
    assert tokenizer.decode([response.token_ids[place] for place in response.drawn]) == "".join(turns)
    assert len(response.values) == len(response.drawn)
    assert [(message["role"], message["content"]) for message in seen[0]] == [
        ("assistant", ""),
        ("tool", "7"),
        ("assistant", "7"),
    ]
    assert format_tree(tree_record(trainer.trees[0], tokenizer)).splitlines()[-2:] == [
        "      tool 'add' '7'",
        "      policy '7<|im_end|>'",
    ]


def failing():
    """Fail."""
    raise KeyError("no")


def hanging():
    """Never reply."""
    while True:
        try:
            time.sleep(1)
        except Exception:
            continue


async def waiting():
    """Never reply either."""
    await asyncio.sleep(1000)


def leaving():
    """Try to end the process."""
    raise SystemExit(3)


def reply_of(tool):
    return start_call({"function": {"name": "tool", "arguments": {}}}, {"tool": tool}, 5.0)()


def test_an_async_tool_that_exits_fails_alone():
    async def leave():
        raise SystemExit(3)

    async def add():
        return 2

    assert [reply_of(tool)[1:] for tool in (leave, add)] == [(str({"error": "3"}), True), ("2", False)]


def test_content_blocks_are_shown_as_their_text():
    assert reply_of(lambda: [{"type": "text", "text": "sun"}, {"type": "text", "text": "ny"}]).text == "sunny"
    assert reply_of(lambda: [{"type": "cat", "age": 3}]).text == "[{'type': 'cat', 'age': 3}]"
    with pytest.raises(ValueError, match="type 'image'"):
        reply_of(lambda: [{"type": "image", "image": None}])


@pytest.mark.parametrize("tool", [failing, hanging, waiting, leaving])
def test_a_tool_that_raises_or_hangs_does_not_stop_training(tmp_path, tool):
    given = {"tools": [tool], "reward_funcs": lambda completions, **_: list(map(len, completions))}
    trainer = tool_trainer(
        tmp_path, tool.__name__, given, tool_timeout=0.02, max_completion_length=64, rollouts_per_round=8, max_steps=2
    )
    trainer.train()
    assert step_logs(trainer)[-1]["tools/failure_frequency"] == 1
    replies = {reply.text for each in responses_of(trainer) for turn in each.turns for reply in turn.replies}
    assert replies == {str({"error": {failing: "'no'", leaving: "3"}.get(tool, "No reply within 0.02 s.")})}


def test_a_hang_is_cut_off_on_another_thread_too():
    replies, call, released = [], {"function": {"name": "wait", "arguments": {}}}, threading.Event()
    thread = threading.Thread(target=lambda: replies.append(start_call(call, {"wait": released.wait}, 0.02)()))
    thread.start()
    thread.join()
    released.set()
    assert replies[0].has_failed and "No reply" in replies[0].text


def test_named_environments_write_their_own_prompts_and_the_calls_are_limited(tmp_path):
    class Talking(SavedCounter):
        def reset(self, hint):
            super().reset()
            return hint

    rows = [{"environment": "plain", "hint": "a"}, {"environment": "talking", "hint": "ab"}]
    given = {
        "environment_factory": {"plain": SavedCounter, "talking": Talking},
        "train_dataset": rows,
        "eval_dataset": rows,
    }
    trainer = tool_trainer(tmp_path, "count", given, max_tool_calling_iterations=1)
    trainer.train()
    assert {each.prompt.example["prompt"][0]["content"] for each in responses_of(trainer)} == {"", "ab"}
    assert max(len(each.turns) for each in responses_of(trainer)) == 2
    assert {"eval_rewards/SavedCounter/mean", "eval_rewards/Talking/mean"} <= trainer.evaluate().keys()


@pytest.mark.slow
def test_a_tiny_model_learns_a_task_that_needs_the_tool(tmp_path):
    letters = itertools.cycle("abbab")

    class Secret:
        def reset(self, **_):
            self.letter = None

        def get_snapshot_state(self):
            return self.letter

        def set_snapshot_state(self, letter):
            self.letter = letter

        def draw(self):
            """Draw a letter."""
            self.letter = next(letters)
            return self.letter

    def says_it(completions, environments, **_):
        pairs = zip(completions, environments, strict=True)
        return [float(messages[-1]["content"][:1] == each.letter) for messages, each in pairs]

    given = {"environment_factory": Secret, "reward_funcs": says_it, "train_dataset": None}
    sizes = {
        "max_completion_length": 6,
        "rollouts_per_round": 64,
        "num_generations": 16,
        "per_device_train_batch_size": 64,
    }
    trainer = tool_trainer(tmp_path, "draw", given, **sizes, max_steps=100, entropy_coef=0.05, learning_rate=5e-3)
    trainer.train()
    print([round(log["reward"], 2) for log in step_logs(trainer)[::5]])
    assert sum(log["reward"] for log in step_logs(trainer)[-5:]) / 5 > 0.85  # A guess is right 60% of the time at best.
