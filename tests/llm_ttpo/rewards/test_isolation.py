"""A response can neither hang nor crash the caller, and no process outlives it."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import llm_ttpo
from llm_ttpo.rewards import MathVerifier, Verdict

TOWER = "9^{9^{9^{9^{9}}}}"
HALF = r"\boxed{\frac{2}{4}}"


@pytest.fixture
def new_workers():
    """Lists the child processes started during the test."""
    before = set(psutil.Process().children())
    return lambda: [child for child in psutil.Process().children() if child not in before]


def start_script(tmp_path, source):
    script = tmp_path / "script.py"
    script.write_text(textwrap.dedent(source))
    env = {**os.environ, "PYTHONPATH": str(Path(llm_ttpo.__path__[0]).parent)}
    return subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env)


def ends(process):
    for _ in range(600):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
            process.wait(0.1)
        except psutil.TimeoutExpired:
            continue
        except psutil.NoSuchProcess:
            pass
        return True
    return False


@pytest.mark.slow
def test_a_tower_of_powers_is_killed_and_the_next_answer_is_checked(new_workers):
    verifier = MathVerifier(timeout=2, workers=1)
    assert verifier.judge([HALF], ["0.5"]) == [Verdict.RIGHT]
    (first,) = new_workers()
    # The kernel's limit is only a backstop. A stopped worker uses no CPU time, so only the parent can end it.
    first.suspend()
    assert verifier.judge([r"\boxed{\frac{3}{6}}"], ["0.5"]) == [Verdict.TIMED_OUT]
    assert not first.is_running()

    verdicts = verifier.judge([rf"\boxed{{{TOWER}}}", r"\boxed{\frac{3}{6}}"], ["0.5"] * 2)
    assert verdicts == [Verdict.TIMED_OUT, Verdict.RIGHT]
    assert verdicts[0].reward == 0
    verifier.close()
    assert new_workers() == []


@pytest.mark.slow
def test_an_answer_that_hangs_does_not_spoil_the_vote():
    assert MathVerifier(timeout=2, workers=1).group([[TOWER, "0.5", "1/2", TOWER]]) == [[0, 1, 1, 0]]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_memory_is_capped(new_workers):
    verifier = MathVerifier(memory_mb=300, workers=1)
    verifier.judge([HALF], ["0.5"])
    assert new_workers()[0].rlimit(psutil.RLIMIT_AS)[0] == 300 * 2**20
    with pytest.raises(RuntimeError, match=r"did not start.*memory_mb=20"):
        MathVerifier(memory_mb=20).judge([HALF], ["0.5"])


@pytest.mark.parametrize("response", ["\\boxed{" * 100_000, "\\boxed{" + "{" * 10**6, "\\boxed{" + "9" * 10**6 + "}"])
def test_huge_responses_score_zero_without_a_worker(response, new_workers):
    assert MathVerifier()([response], [1]) == [0]
    assert new_workers() == []


@pytest.mark.slow
def test_threads_share_the_workers_without_mixing_up_replies(new_workers):
    verifier = MathVerifier(workers=2, timeout=60)

    def score(n):
        return verifier([rf"\boxed{{\frac{{{2 * n}}}{{2}}}}"] * 2, [n, n + 1])

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(score, range(40))) == [[1, 0]] * 40
    assert len(new_workers()) <= 2


@pytest.mark.slow
def test_a_worker_that_dies_while_idle_costs_no_reward(new_workers):
    verifier = MathVerifier(workers=1)
    verifier([HALF], ["0.5"])
    (worker,) = new_workers()
    worker.kill()
    assert ends(worker)
    assert verifier([r"\boxed{\frac{3}{6}}"], ["0.5"]) == [1]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_script_without_a_main_guard_runs_once_can_fork_and_leaves_no_process(tmp_path):
    source = r"""
        import os, sys
        from llm_ttpo.rewards import math_reward
        first = math_reward([r"\boxed{2/4}"], ["0.5"])
        if os.fork() == 0:
            sys.exit(math_reward([r"\boxed{3/6}"], ["0.5"]) != [1])
        print(first, os.wait()[1], math_reward([r"\boxed{4/8}"], ["0.5"]), flush=True)
        input()
    """
    with start_script(tmp_path, source) as script:
        assert script.stdout.readline() == "[1.0] 0 [1.0]\n"
        workers = psutil.Process(script.pid).children(recursive=True)
        assert script.communicate("\n")[0] == ""
    assert workers
    assert not any(worker.is_running() for worker in workers)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_a_busy_worker_ends_when_its_parent_is_killed(tmp_path):
    source = rf"""
        from llm_ttpo.rewards import MathVerifier
        verifier = MathVerifier(timeout=3, workers=1)
        print(verifier([r"{HALF}"], ["0.5"]), flush=True)
        verifier([r"\boxed{{{TOWER}}}"], ["0.5"])
    """
    with start_script(tmp_path, source) as script:
        script.stdout.readline()
        (worker,) = psutil.Process(script.pid).children()
        idle = worker.cpu_times().user
        while worker.cpu_times().user < idle + 0.1:
            psutil.wait_procs([worker], timeout=0.02)
        script.kill()
    assert ends(worker)
