"""The manual quotes its figures rightly, and its API page is whole."""

import importlib
import inspect
import re

import pytest

from tests.conftest import ROOT

NUMBER = r"[+-]?\d[\d,]*(?:\.\d+)?%?"
FIGURE = re.compile(rf"{NUMBER} \[{NUMBER}, {NUMBER}\]|(?<![\w.])\d+\.\d+x")  # with an interval, or a ratio
GENERATED = re.compile(r"<!-- generated: .*?<!-- end: ", re.DOTALL)


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", ["README.md", "docs/results.md", "docs/results-language.md"])
def test_each_quoted_figure_is_in_a_generated_table(page):
    sources = [*(ROOT / "docs").glob("*.md"), *(ROOT / "benchmarks" / "results").rglob("*.md")]
    measured = set(FIGURE.findall("".join(block for path in sources for block in GENERATED.findall(read(path)))))
    quoted = set(FIGURE.findall(read(page)))
    assert quoted and not quoted - measured


def test_no_generated_table_is_empty():
    for path in (ROOT / "docs").glob("*.md"):
        assert all(len(block.splitlines()) > 2 for block in GENERATED.findall(read(path))), path.name


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "package",
    [
        "ttpo_core",
        *(f"sb3_ttpo{name}" for name in ("", ".compare", ".planning", ".snapshots", ".strategies")),
        *(f"llm_ttpo{name}" for name in ("", ".data", ".rewards", ".search")),
    ],
)
def test_the_api_page_has_every_public_name(package):
    paths = re.findall(r"^::: (\S+)", read("docs/api.md"), re.MULTILINE)
    listed, missing = [find(path) for path in paths], []
    for name in set(importlib.import_module(package).__all__) - {"__version__"}:
        value = find(f"{package}.{name}")
        has_own_name = inspect.isclass(value) or inspect.isfunction(value)
        if not (any(value is each for each in listed) if has_own_name else any(p.endswith(f".{name}") for p in paths)):
            missing.append(name)
    assert not missing
