# ruff: noqa: RUF001

import logging
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from llm_ttpo.rewards import MathVerifier, Verdict, last_boxed, math_reward
from llm_ttpo.rewards.verifier import default_verifier

HEDGES = [
    r"5 \text{ or 6 or 7}",
    r"5 \text{ or more}",
    "5 or more",
    r"5 \text{ maybe six}",
    r"5 \text{, 6}",
    "5 (or 6)",
]
HEDGES += [r"5 \text{ cm or 6 cm}", "5 and six", r"5 \mbox{ to 7}", r"5 \text{ cm} \text{ or } 6 \text{ cm}"]
# (gold, answers that are right, answers that are wrong)
CASES = [
    (72, ["72", "72.0", "+72", r"\frac{144}{2}", "x = 72", r"\textbf{72}", "72.", "$72$"], ["7", "-72", "72, 73"]),
    (0, ["0", "-0", "0.0", "1-1"], ["0.0000001", "10^{-30}"]),
    (np.int64(7), ["7"], ["8"]),
    (27.0, ["27"], ["270"]),
    (0.1 + 0.2, ["0.3", r"\frac{3}{10}"], ["0.31"]),
    (1e-7, ["0.0000001", "10^{-7}", r"1 \times 10^{-7}", "1e-7"], ["0.0000002", "0", "e-7"]),
    ("0.0000001", ["1E-7"], ["0.0000002"]),
    ("(0.0000001, 2, 3)", ["(0.00000010, 2, 3)"], ["(0.0000002, 2, 3)"]),
    ("4.5e33", [r"4.5\times10^{33}", r"45 \cdot 10^{32}"], [r"4.6\times10^{33}", r"4.5\times10^{32}"]),
    ("1234567.0", ["1234567"], ["1234568", "1234567.4"]),
    (r"\frac{1}{2^{99}}", ["2^{-99}"], [r"\frac{1}{2^{100}}", "0"]),
    ("2^{200}", ["4^{100}"], ["2^{200}+1"]),
    (Fraction(1, 3), [r"\dfrac13", "0.333333", r"0.\overline{3}", "2/6"], ["0.33", "0.333334"]),
    (Decimal("2.50"), ["5/2", r"2\frac{1}{2}", "2 1/2", "2½"], ["2", "1"]),
    (r"2\sqrt{3}", [r"\sqrt{12}", r"2\sqrt3", "2√3", "2*sqrt(3)", "3.464102"], ["2", "3", "3.46"]),
    (r"$\frac{\pi}{2}$", [r"\pi/2", "π/2", "pi/2", r"0.5\pi"], [r"\pi", "1/2"]),
    (r"\(x^2 - 1\)", ["(x-1)(x+1)", "x²−1", "x**2 - 1"], ["x^2+1", "y^2-1"]),
    (r"\[ 5! \]", ["120"], ["5"]),
    ("2ab", ["2ba", r"2 \cdot a \cdot b"], ["2", "2a"]),
    ("a + b + c", ["c+b+a"], ["a+b"]),
    ("2", [r"2\text{ m}", "2 m", r"2\,\mathrm{m/s}^2", r"2 \text{ m}/\text{s}"], ["2m", "2t", r"2\mathrm{i}"]),
    ("xy", ["yx", r"x \cdot y"], ["x"]),
    ("mgh", ["ghm"], ["mg"]),
    ("yes", ["Yes", r"\text{yes}", r"\textbf{YES.}"], ["no", "sey", r"\text{no}", "1"]),
    ("no", [r"\text{No}"], ["on"]),
    (True, ["true", r"\text{True}"], ["false"]),
    ("None", [r"\text{none}"], ["0", "neon"]),
    (r"\text{no solution}", ["No solution", r"\text{no} \text{ solution}"], ["solution", "0"]),
    ("fünf", [r"\text{Fünf}"], ["funf"]),
    (r"\text{(C)}", ["C", "(C)", r"\textbf{(C)}", r"\textbf{(C) } 12"], ["B", r"\text{(B)}", "(B) 12"]),
    (12, [r"\textbf{(B)}\ 12", r"(B) \frac{24}{2}"], [r"\textbf{(B) } 13", "B"]),
    ("2^{2004}-1", ["4^{1002}-1"], ["2^{2004}", "2^{2004}+1"]),
    (r"\frac{2004!}{2}", [r"1002 \cdot 2003!"], [r"\frac{2004!}{2}+1"]),
    (r"(2^{2004}-1, 1, 1)", ["(4^{1002}-1, 1, 1)"], ["(2^{2004}, 1, 1)"]),
    ("(1, 2)", [r"\left( 1, 2 \right)", r"(1, \frac{4}{2})"], ["(2, 1)", "[1, 2]", "(1, 2, 3)"]),
    ((3, -1, 2), ["(3,-1,2)"], ["(-1, 2, 3)"]),
    (["5"], ["5"], ["6"]),
    ("[0, 1)", [r"\left[0,1\right)"], ["[0, 1]", "(0, 1)"]),
    (r"(-\infty, 2] \cup [3, \infty)", ["[3, ∞) ∪ (-∞, 2]"], [r"(-\infty, 2) \cup [3, \infty)"]),
    (float("inf"), [r"\infty", "infinity"], [r"-\infty"]),
    (r"\{1, 2\}", [r"\{2, 1\}", "2, 1", r"1 \text{ or } 2"], ["1", r"\{1, 2, 3\}"]),
    ("$1$ and $3$", ["3, 1"], ["1", "3"]),
    (r"1 \pm \sqrt{2}", [r"1+\sqrt2, 1-\sqrt2"], [r"1+\sqrt2"]),
    (r"\begin{pmatrix} 1 \\ -2 \end{pmatrix}", [r"\begin{bmatrix}1\\-2\end{bmatrix}"], ["1"]),
    ("y = 2x + 1", ["y = 1 + 2x", "2x+1"], ["y = 2x"]),
    ("3 + 4i", ["4i+3", r"3 + 4\mathrm{i}"], ["7", "3-4i"]),
    ("025", ["25", "025"], ["21", "250"]),
    ("1,250", ["1250", r"1{,}250", r"1,\!250", r"1\,250", "1 250", r"\$1,250.00"], ["1.25", "251", "1, 250"]),
    ("3", ["3"], ["1 2"]),
    ("18 dollars", ["18", r"\$18", r"18 \text{ dollars}"], ["19"]),
    ("5000000", [r"5 \text{ million}", "5 million"], ["5"]),
    ("5", [r"5\text{ cm}^2", "5 cm²"], [r"5 \text{ million}", r"5 \text{ or } 6"]),
    (r"90^\circ", ["90", "90°", r"90 \text{ degrees}"], ["45"]),
    (r"50\%", ["50", "0.5", "50%", r"50 \text{ percent}"], ["5"]),
    (r"4:30 \text{ p.m.}", ["4:30", r"\text{4:30 p.m.}"], ["2:15"]),
    (r"First $\boxed{1}$ is wrong, so $x=\boxed{\frac{3}{4}}$. Done.", ["0.75"], ["1"]),
    (r"We get $\boxed 9$.", ["9"], ["8"]),
    (r"Hence \fbox{12}", ["12"], ["1"]),
    ("She sold 48/2 = <<48/2=24>>24 clips.\n#### 72", ["72"], ["24"]),
    ("#### 1,080", ["1080"], ["80"]),
    ("5", [r"5 \text{ more apples}", r"\approx 5", "≈ 5", "about 5", "5 (pears)"], HEDGES),
    (r"\frac{M}{m}", ["M/m"], [r"\frac{m}{M}", "1"]),
    ("R^2-r^2", ["(R-r)(R+r)"], ["0", "r^2-R^2"]),
    ("E_{1}+E_{2}", ["E_2+E_1"], ["e_1+e_2", "2E_1"]),
    (r"\gamma^2-1", [r"(\gamma-1)(\gamma+1)"], [r"\gamma^2+1"]),
    ("4 p.m.", [r"4\text{ p.m.}", "4 PM", "4:00 pm", "4"], ["4 a.m.", r"4\text{ a.m.}", r"4:00 \text{ AM}"]),
    ("31_8", ["31_{8}", "31"], ["31_5", "31_{5}", "32_8"]),
    (r"20 \text{ cm}^2", ["20 cm^2", "20"], [r"20 \text{ cm}^3", "20 cm^{3}"]),
    (r"47,\! 215", ["47215", "47,215"], ["47", "215, 47"]),
    ("7 (pears)", ["7", "7 pears"], ["8"]),
    ("6 (boxes of red pens)", ["6"], ["7"]),
    ("C", ["C. 12", "C) the third", r"\text{C. } 12"], ["B. 12", "C. 12 or D. 14", "(C) or (D)", "C or D", "C, D"]),
    (r"\{x|1\leq x<4\}", [r"\left\{ x \mid 1 \le x < 4 \right\}"], [r"\{x|1\leq x<5\}", "1"]),
    (r"1-7/2^{90}", [r"1-\frac{7}{2^{90}}"], ["1-7/2^{91}", "1"]),
    ("2x+y=1", ["y=1-2x", "4x+2y=2"], ["y=1+2x", "2x+y=2", "0=0", "x=x"]),
    ("x=5", ["x=2+3=5", "5"], ["x=5=6", "y=5=x+1"]),
    (r"T=4+9e^{-30t}", [r"T=9e^{-30t}+4"], [r"T=4+8e^{-30t}", r"T=4+9e^{-31t}"]),
    (r"\sin 1 \approx 0.84", [], [r"\sin 1 \approx 0.85"]),
    (r'["\\frac{1}{7}"]', ["1/7"], ["7"]),
    ("Two and three make five.\nThe answer is: 5", ["5"], ["2"]),
]

UNREADABLE = [
    None,
    "",
    "  ",
    float("nan"),
    [],
    {"value": 3},
    r"\frac{",
    "???",
    "####",
    r"so it is \boxed{4",
    "\frac{1}{2}",  # a form feed: the backslash was not escaped
]
PROSE = [
    "Adding 2 apples and 3 pears gives 5 fruits",
    "this is a long proof that never gives any final result",
    "1+" * 600 + "1",
]


def box(answer):
    return rf"Let me think. So it is $\boxed{{{answer}}}$."


@pytest.mark.parametrize("gold, right, wrong", CASES, ids=[str(case[0])[:30] for case in CASES])
def test_gold_answers_as_people_store_them(gold, right, wrong):
    answers = right + wrong
    rewards = math_reward(completions=[box(answer) for answer in answers], solution=[gold] * len(answers))
    assert dict(zip(answers, rewards, strict=True)) == dict.fromkeys(right, 1.0) | dict.fromkeys(wrong, 0.0)


@pytest.mark.parametrize("gold", UNREADABLE, ids=lambda gold: repr(gold)[:30])
def test_unreadable_gold_gives_none_whatever_the_response(gold):
    assert math_reward(completions=[box(5), "no box", box(gold)], solution=[gold] * 3) == [None] * 3


@pytest.mark.parametrize("gold", PROSE, ids=lambda gold: gold[:30])
def test_prose_matches_only_itself_and_gives_way_to_the_rows_answer(gold):
    assert math_reward([box(5), "no box", box(gold)], [gold] * 3) == [None, None, 1]
    assert math_reward([box(5), box(6)], [gold] * 2, answer=["5"] * 2) == [1, 0]


@pytest.mark.parametrize(
    ("name", "response", "prompt"),
    [
        ("answer_line", "So.\n**Answer:** $7$", "End with a line of the form Answer: N."),
        ("hashes", "3+4=7\n#### 7", 'Give the number after "####".'),
        ("tags", "<think><answer>8</answer></think><answer> 7 </answer>", "Reply in <answer></answer>."),
    ],
)
def test_another_format_is_read_if_chosen_and_warned_of_if_not(name, response, prompt):
    with pytest.warns(UserWarning, match=f"format '{name}'"):
        assert MathVerifier()([response], [7], prompts=[[{"role": "user", "content": prompt}]]) == [0]
    verifier = pickle.loads(pickle.dumps(MathVerifier(formats=["boxed", name])))
    assert verifier([response, box(8) + "\n" + response, response + box(8)], [7] * 3, prompts=[prompt] * 3) == [1, 1, 0]


@pytest.mark.parametrize(
    "response, answer",
    [
        (r"<think>maybe \boxed{2}</think> It is 7.", None),
        (r"<think>maybe \boxed{2}", None),
        (r"maybe \boxed{1}</think>\boxed{2}", "2"),
        (r"\boxed{1} no wait \boxed{2}", "2"),
        (r"\boxed{1}, \boxed{2}", "1, 2"),
        (r"\boxed{2} \boxed{2}", "2"),
        (r"\boxed {\frac{1}{2}} and {more}", r"\frac{1}{2}"),
        (r"\boxed{\{1, 2\}}", r"\{1, 2\}"),
        (r"\boxed{\left\{ x \right.}", r"\left\{ x \right."),
        ("\\boxed{\n3\n}", "3"),
        (r"\boxed{2} or rather \boxed{3", None),
        (r"\boxed{2} or rather \boxed{}", None),
        (r"\boxed", None),
        ("The answer is 2.", None),
    ],
)
def test_only_the_last_box_counts(response, answer):
    assert last_boxed(response) == answer
    assert math_reward(completions=[response], solution=[2]) == [float(answer == "2")]


def test_conversational_completions():
    completions = [
        [{"role": "assistant", "content": box(4)}],
        [{"role": "assistant", "content": [{"type": "text", "text": box(4)}]}],
        [{"role": "assistant", "content": box(4)}, {"role": "assistant", "content": box(5)}],
        [{"role": "assistant", "content": None}, {"role": "tool", "content": box(4)}],
    ]
    assert math_reward(completions=completions, solution=[4] * 4, prompts=["?"] * 4) == [1, 1, 0, 0]


def test_an_answer_column_serves_when_there_is_no_solution_column():
    assert math_reward(completions=[box(4)], answer=["4"]) == [1]


def test_unreadable_golds_are_counted_in_the_logs(caplog):
    metrics = {}
    verifier = MathVerifier()
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            verifier([box(1), box(1), "nothing", box(1)], [1, None, 1, ""], log_metric=metrics.__setitem__)
    assert metrics == {"math_reward/unreadable_gold": 0.5, "math_reward/no_answer": 0.25, "math_reward/timed_out": 0}
    assert len(caplog.records) == 1
    assert "2 gold answer(s)" in caplog.text


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"completions": ["a"]}, ValueError, "'solution' or 'answer'"),
        ({"completions": ["a", "b"], "solution": [1]}, ValueError, "2 completions and 1 gold"),
        ({"completions": ["a"], "solution": "1"}, TypeError, "must be lists"),
        ({"completions": [[1, 2]], "solution": [1]}, TypeError, "string or a list of chat messages"),
    ],
)
def test_bad_calls_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        math_reward(**arguments)


def test_bad_limits_are_refused():
    with pytest.raises(ValueError, match="timeout=0"):
        MathVerifier(timeout=0)


def test_a_verifier_can_be_pickled():
    assert pickle.loads(pickle.dumps(MathVerifier(timeout=2))).judge([box(1)], [1]) == [Verdict.RIGHT]


def test_answers_are_grouped_by_mathematical_equality():
    answers = ["2", "0.5", None, r"\frac{1}{2}", r"\frac{", r"\sqrt{4}", r"\frac{", "yes", r"\text{Yes}", "3"]
    assert default_verifier().group([answers, []]) == [[0, 1, None, 1, 4, 0, 4, 7, 7, 9], []]


def test_a_response_is_never_run_as_code(tmp_path):
    marker = tmp_path / "ran"
    code = f"open({str(marker)!r}, 'w')"
    responses = [box(code), box(rf"\text{{{code}}}+1"), box(rf"\begin{{pmatrix}}{code}\end{{pmatrix}}")]
    assert math_reward(completions=responses, solution=["x+1"] * 3) == [0, 0, 0]
    assert not marker.exists()
