"""Small runs written out by hand, with one word a token."""

from llm_ttpo.rewards import last_boxed
from llm_ttpo.search.records import Header, Problem, Sample
from llm_ttpo.search.results import Results


def new_run(method, benchmarks, policy="one", prompt="Problem"):
    run = Results(Header(method, len(benchmarks), {"gae_lambda": 1.0, "policy": policy}, model=f"model-{policy}"))
    for number, benchmark in enumerate(benchmarks):
        run.add(Problem(benchmark, f"{prompt} {number}"))
    return run


def add(run, problem, text, reward=None, values=None, tree=None, branch_from=None):
    words = [word + " " for word in text.split(" ")]
    values = [0.5] * len(words) if values is None else values
    sample = Sample(
        index=len(run.samples),
        problem=problem,
        tree=len(run.trees) if tree is None else tree,
        branch_from=branch_from,
        token_ids=range(len(words)),
        text="".join(words),
        widths=list(map(len, words)),
        values=[] if run.header.method == "independent" else values,
        answer=last_boxed(text),
        reward=reward,
    )
    run.add(sample)


def roots(method, benchmarks, rounds, **options):
    """A run without branches, from each round's answers. 1 is right; None has no readable gold answer."""
    run = new_run(method, benchmarks, **options)
    for answers in rounds:
        for problem, answer in enumerate(answers):
            add(run, problem, rf"so \boxed{{{answer}}}", None if answer is None else float(answer in (1, "2/2")))
    return run
