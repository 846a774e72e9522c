"""Generation from a real vLLM server on loopback, and from an engine of our own."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import requests
from transformers import AutoModelForCausalLM

from llm_ttpo.generation import Request, Sampling, VLLMGenerator, VLLMServerGenerator
from llm_ttpo.prompts import PromptEncoder
from llm_ttpo.rollouts import RolloutSampler
from llm_ttpo.scoring import RewardScorer
from llm_ttpo.text_forest import TextForest
from tests.llm_ttpo.tiny import tiny_critic
from tests.llm_ttpo.training.helpers import LIMIT, TOKENIZER, make_trainer, share_of_a
from tests.llm_ttpo.training.launch import free_port
from tests.vllm.helpers import GREEDY, REQUESTS, greedy_with_transformers, save_policy
from ttpo_core import SearchSettings


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save_policy(tmp_path_factory.mktemp("policy"))


@pytest.fixture(scope="module")
def url(folder):
    port = free_port()
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", folder, "--enforce-eager"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--dtype", "float32", "--max-model-len", "64"]
    with subprocess.Popen(command, env=os.environ | {"VLLM_SERVER_DEV_MODE": "1"}, start_new_session=True) as server:
        try:
            deadline = time.monotonic() + 300
            while not is_up(url := f"http://127.0.0.1:{port}"):
                assert server.poll() is None and time.monotonic() < deadline, "the server did not come up"
                time.sleep(1)
            yield url
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGKILL)


def is_up(url):
    try:
        return requests.get(f"{url}/health", timeout=5).ok
    except requests.RequestException:
        return False


def test_a_server_decodes_like_transformers_with_a_budget_for_each_request(folder, url):
    model = AutoModelForCausalLM.from_pretrained(folder)
    expected = greedy_with_transformers(model)
    assert VLLMServerGenerator.connect(url, GREEDY).generate(REQUESTS) == expected
    stops = (0, expected[0][1])
    stopping = VLLMServerGenerator.connect(url, Sampling(temperature=0, stop_token_ids=stops))
    assert expected != stopping.generate(REQUESTS) == greedy_with_transformers(model, stops)
    # One budget for all would push the long request past the server's 64 positions.
    assert len(stopping.generate([Request([4] * 63, 1, 0), Request([4], 63, 0)])) == 2
    assert stopping.generate([]) == []


def test_a_server_whose_log_probs_ignore_the_temperature_is_refused(url):
    (draw,) = VLLMServerGenerator.connect(url, Sampling(with_log_probs=True)).generate([Request([4], 3, 0)])
    assert len(draw.log_probs) == len(draw)
    with pytest.raises(ValueError, match="logprobs_mode='raw_logprobs'"):
        VLLMServerGenerator.connect(url, Sampling(temperature=0.5, with_log_probs=True))


def test_trees_grow_from_a_server(folder, url):
    generator = VLLMServerGenerator.connect(url, Sampling(stop_token_ids=(0,)))
    critic = tiny_critic(AutoModelForCausalLM.from_pretrained(folder))
    sampler = RolloutSampler(generator, LIMIT, RewardScorer(share_of_a, TOKENIZER), critic)
    encoder, forest = PromptEncoder(TOKENIZER, LIMIT), TextForest(SearchSettings(gae_lambda=0.0))
    rng = np.random.default_rng(0)
    for _ in range(3):
        forest.run_round(sampler, 12, lambda count: encoder.encode([{"prompt": "ab"}] * count), rng)
    responses = [response for tree in forest.trees for response in tree.responses]
    assert len(responses) == 36 and any(response.start for response in responses)
    assert all(response.token_ids[-1] == 0 or len(response.token_ids) == LIMIT for response in responses)
    assert len({tuple(response.token_ids) for response in responses}) > 15


def test_the_trainer_reaches_a_server_and_stops_at_the_weight_sync_that_needs_cuda(folder, url, tmp_path):
    with pytest.raises(RuntimeError, match="weight-transfer"):
        make_trainer(tmp_path, {"model": folder}, use_vllm=True, vllm_mode="server", vllm_server_base_url=url)


def test_an_engine_of_our_own_decodes_like_transformers(folder):
    generator = VLLMGenerator.from_pretrained(folder, GREEDY, dtype="float32", max_model_len=64, enforce_eager=True)
    assert generator.generate(REQUESTS) == greedy_with_transformers(AutoModelForCausalLM.from_pretrained(folder))
