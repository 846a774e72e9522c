import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

from llm_ttpo.search import tree_html
from tests.llm_ttpo.search.handmade import add, new_run

MARKUP = '</div><script>document.title="ran"</script><img/src=x>&amp;'


class Page(HTMLParser):
    """Reads each leaf's whole response back from the nesting of the page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.leaves, self.tokens = set(), [], []
        self.levels, self.greedy, self.inside = [""], [True], None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        if tag == "details":
            self.levels.append("")
            self.greedy.append(attributes.get("class") == "greedy")
        elif attributes.get("class") in ("text", "leaf"):
            self.inside = attributes["class"]
            if self.inside == "leaf":
                self.leaves.append(["".join(self.levels), all(self.greedy), ""])
        elif "title" in attributes:
            self.tokens.append((float(attributes["title"]), attributes["style"]))

    def handle_endtag(self, tag):
        if tag == "details":
            self.levels.pop()
            self.greedy.pop()
        elif tag in ("div", "p"):
            self.inside = None

    def handle_data(self, data):
        if self.inside == "text":
            self.levels[-1] += data
        elif self.inside == "leaf":
            self.leaves[-1][2] += data


@pytest.fixture
def hostile():
    run = new_run("reward", [MARKUP], policy=MARKUP, prompt=MARKUP)
    add(run, 0, rf"{MARKUP} \boxed{{{MARKUP}}}", 0)
    return run


def test_the_page_shows_every_response_its_values_and_the_greedy_path():
    run = new_run("reward", ["exam"])
    add(run, 0, r"a b c \boxed{2}", 0, [0.5, 0.5, 1, 0])
    add(run, 0, r"d e \boxed{3}", 0, tree=0, branch_from=(0, 1))
    add(run, 0, r"f \boxed{1}", 1, tree=0, branch_from=(1, 1))
    add(run, 0, "g", 0, tree=0, branch_from=(1, 0))  # the same state as (0, 1)
    add(run, 0, "h", 0, tree=0, branch_from=(0, 0))
    add(run, 0, "i", 0, tree=0, branch_from=(0, 3))
    add(run, 0, "never searched", 1)
    page = Page(tree_html(run))
    assert page.leaves == [
        [r"a b c \boxed{2} ", False, "reward 0 answer 2"],
        ["a b c i ", False, "reward 0 no answer"],
        [r"a d e \boxed{3} ", False, "reward 0 answer 3"],
        [r"a d f \boxed{1} ", True, "reward 1 answer 1, greedy response"],
        ["a g ", False, "reward 0 no answer"],
        ["h ", False, "reward 0 no answer"],
    ]
    assert re.findall(r"rollout (\d) (?:goes on|branches) at token 1<", tree_html(run)) == ["0", "1", "3"]
    assert len(page.tokens) == 12  # a shared token is shown once
    assert dict(page.tokens) == {0: "background:#faa55f", 0.5: "background:#f7f7f7", 1: "background:#78b4eb"}
    assert Page(tree_html(run, trees=[1])).leaves[0][0] == "never searched "
    with pytest.raises(ValueError, match="no tree 2"):
        tree_html(run, trees=[2])


def test_text_stays_text_and_the_page_loads_nothing(hostile):
    html = tree_html(hostile)
    assert not Page(html).tags & {"script", "img", "link", "iframe"}
    assert Page(html).leaves[0][0] == hostile.response(0)
    assert "url(" not in html


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_real_browser_shows_the_text_and_runs_none_of_it(hostile, tmp_path):
    tree_html(hostile, tmp_path / "trees.html")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-sync"]
    flags += ["--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}/p"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = ["chromium", *flags, "--dump-dom", (tmp_path / "trees.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Search trees</title>" in dom
    assert not Page(dom).tags & {"script", "img"}
    assert Page(dom).leaves[0][0] == hostile.response(0)
