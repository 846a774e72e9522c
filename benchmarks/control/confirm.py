"""What lies behind the gains of the suite ``confirm``: returns, cost and learning curves."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import statistics
from benchmarks.control import plots
from benchmarks.control.budgets import planned_budgets
from benchmarks.control.gains import gain
from benchmarks.control.results import Cell, Results
from benchmarks.control.store import Store
from benchmarks.markdown import table

PPO, DEFAULT = ("confirm", "ppo"), ("confirm", "default")
PICTURE = "confirm.png"


def confirm_details(store: Store, folder: Path) -> Iterator[str]:
    planned = [(env, Results(store, steps)) for env, steps in planned_budgets("confirm", store).items()]
    if not (cells := [(env, results) for env, results in planned if results.shared_envs((env,), PPO, DEFAULT)]):
        return
    yield "The final returns behind those gains:"
    returns = ["random", "`ppo`", "`default`", "SB3's `PPO` at equal time"]
    costs = ["the steps that it got", "CPU time, `default` / `ppo`"]
    rows = [[cell[0], *_returns(cell), *_costs(cell), _gain_without(cell, cells)] for cell in cells]
    yield table(["task", *returns, *costs, "mean gain without this task"], rows)
    plots.draw_curves(cells, [PPO, DEFAULT], folder / PICTURE)
    yield f"![Learning curves on the tasks of confirm](img/{PICTURE})"


def _returns(cell: Cell) -> Iterator[str]:
    env, results = cell
    yield f"{results.column('confirm', env, 'ppo', 'random_return').mean():z,.0f}"
    for variant, column in (("ppo", "eval_return"), ("default", "eval_return"), ("default", "sb3_equal_time_return")):
        yield f"{statistics.mean(results.column('confirm', env, variant, column)):z,.0f}"


def _costs(cell: Cell) -> Iterator[str]:
    env, results = cell
    yield f"{results.column('confirm', env, 'default', 'sb3_equal_time_steps').mean() / results.steps:.0%}"
    searched, plain = (results.column("confirm", env, variant, "cpu_seconds").mean() for variant in ("default", "ppo"))
    yield f"{searched / plain:.2f}"


def _gain_without(cell: Cell, cells: list[Cell]) -> str:
    others = [other for other in cells if other is not cell]
    return f"{gain('confirm', 'default', others, 'eval_return'):+.1%}" if others else "-"
