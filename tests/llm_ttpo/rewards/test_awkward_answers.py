"""Answers that a marker reads at a glance, and a parser gets wrong. The labels are model-labelled."""

import pytest

from llm_ttpo.rewards import math_reward

# (gold, answers that are right, answers that are wrong)
WORDS = [
    ("7", [r"7 \text{ marbles}", "7th", r"7^{\text{th}}", r"7 \text{ three-digit codes}"], [r"7 \text{ dozen}"]),
    ("4", [r"4 \text{ fifth graders}", "4 times"], ["4 hundred", r"4 \text{ fifths}", "4 cubed", r"4 \text{ pi}"]),
    ("9", [r"3 \text{ squared}"], [r"9 \text{ below zero}", r"9 \text{ factorial}", r"9 \text{ root two}"]),
    ("24", ["2 dozen", r"2 \text{ dozen eggs}"], [r"24 \text{ thousand}", r"24 \text{ is wrong}"]),
    ("0.75", [r"3 \text{ fourths}"], [r"3 \text{ fifths}"]),
    ("2.5 million", ["2,500,000", r"2500 \text{ thousand}"], ["2.5", "2.5 billion"]),
    ("11", ["eleven", r"\text{Eleven}"], ["twelve", r"11 \text{ grand}", r"11 \text{ gross}", "negative eleven"]),
    (r"-\frac{2}{3}", ["negative 2/3"], ["two thirds"]),
    (r"5\% \text{ increase}", [r"5\%"], [r"5\% \text{ decrease}"]),
    ("8 apples", ["8", r"8 \text{ red apples}", "8 apple"], ["8 oranges"]),
    (r"7 \text{ R } 3", ["7 R 3", r"7 \text{ remainder } 3"], [r"3 \text{ R } 7", "21", "7"]),
]
UNITS = [
    ("3 km", ["3000 m", r"3\,\mathrm{km}", "3 kilometres", "3"], ["3 m", "3 miles", "3 kg", "3000", "3 km^2"]),
    (r"45 \text{ minutes}", [r"\frac{3}{4} \text{ hour}", "0.75 hours", "45 min"], [r"45 \text{ seconds}"]),
    (r"\$2.50", ["250 cents", "2.5 dollars", "2.5"], ["2.50 cents", "€2.50", "250"]),
    (r"60^\circ", [r"\frac{\pi}{3}", r"\frac{\pi}{3} \text{ radians}", "60 degrees"], ["60 radians", r"\pi/6"]),
    (r"\frac{\pi}{4}", [r"45^{\circ}"], ["45", r"60^\circ"]),
    (r"100^\circ C", [r"212^\circ\text{F}", "100 degrees Celsius", "100"], [r"100^\circ F"]),
    (r"36 \text{ cm}^2", ["36 square centimeters", "36 sq cm", "36 square units"], ["36 cm", "36 m^2", "36 cubic cm"]),
    (r"72 \text{ km/h}", [r"20 \text{ m/s}", "72 kilometers per hour"], ["72 mph", "72 km", r"72 \text{ m/s}"]),
    (r"2 \text{ miles east}", ["2 miles", "2 mi east"], ["2 miles west"]),
    (r"2\sqrt{3} \text{ cm}", [r"20\sqrt3 \text{ mm}", r"\sqrt{12}"], [r"2\sqrt{3} \text{ m}"]),
    ("3 cm, 4 cm", ["40 mm, 30 mm", "3, 4"], ["3 m, 4 m"]),
    ("4 ft 3 in", ["51 inches", r"4 \text{ feet and } 3 \text{ inches}"], ["3 ft 4 in", "12", "4 ft"]),
    (r"2 \text{ kN}", ["2000 N", r"2000\,\mathrm{kg\,m\,s^{-2}}"], ["2 N", "2 kJ"]),
    ("7 cm", ["7cm", "70mm"], ["7km"]),
    ("1,500 g", ["1.5 kg", "1500"], ["1,500 kg"]),
]
ORDER = [
    ("a=1, b=4", ["b=4, a=1", "(1, 4)", "(a,b)=(1,4)", "1, 4"], ["(4, 1)", "a=4, b=1", "4, 1", "a=1", "c=1, d=4"]),
    ("(5, 6)", ["x=5, y=6", r"y=6 \text{ and } x=5", "5, 6"], ["y=5, x=6", "6, 5", r"\{6, 5\}"]),
    ("x=1, x=4", ["4, 1", r"x=4 \text{ or } x=1", "x_1=4, x_2=1"], ["1", "1, 4, 5"]),
    ("2:3:5", ["4:6:10", r"1:\frac{3}{2}:\frac{5}{2}"], ["3:2:5", "2:5:3", "2, 3, 5"]),
    (r"x = 1 \pm \sqrt{2}", [r"1-\sqrt2, 1+\sqrt2", r"\pm\sqrt{2} + 1"], [r"1+\sqrt2", r"-1 \pm \sqrt2"]),
    ("2:3", ["4:6"], ["3:2"]),
    ("2, 2, 5", ["5, 2, 2"], ["2, 5, 5", "2, 5"]),
    ("(1,2), (3,4)", ["(3,4), (1,2)"], ["(2,1), (4,3)", "(1,2)"]),
    (r"\begin{pmatrix} 3 \\ -1 \end{pmatrix}", ["(3, -1)", r"\langle 3, -1 \rangle"], ["(-1, 3)"]),
    (r"\angle ABC", [r"\angle CBA"], [r"\angle BAC"]),
    ("BD", ["B, D", r"\text{B and D}"], ["B", "B, C"]),
    (r"\frac{1}{2}", [r"\frac{1}{2} \text{ or } 0.5"], [r"\frac{1}{2} \text{ or } 2"]),
]
SETS = [
    ("(2, 5]", [r"2 < x \le 5", r"x \in (2, 5]", r"\{t \mid 2 < t \leq 5\}", r"5 \ge x > 2"], [r"2 \le x \le 5"]),
    (r"x \ge -3", [r"[-3, \infty)", r"-3 \le x"], [r"(-3, \infty)", r"x \le -3", r"y \ge -3", "-3", r"2x \ge -6 + x"]),
    (r"(-\infty, 0) \cup [4, \infty)", [r"x \ge 4 \text{ or } x < 0"], [r"x < 0 \text{ and } x \ge 4", "x < 0"]),
    (r"x \ne 2", [r"(-\infty, 2) \cup (2, \infty)"], ["2", "x = 2"]),
    ("(-2, 2)", [r"x > -2 \text{ and } x < 2"], ["x^2 < 4", r"x > -2 \text{ or } x < 2"]),
    (r"\varnothing", [r"\emptyset", r"\{\}"], ["0", r"\{0\}"]),
]
FORMULAS = [
    ("2i", ["(1+i)^2", r"2e^{i\pi/2}"], ["-2i", "2"]),
    ("x^2+y^2=4", ["y^2=4-x^2"], ["4"]),
    ("2x-y=0", ["y=2x"], ["0"]),
    ("f(x+1)=2x", ["2x"], ["2"]),
    ("D", [r"\text{Option D}", r"\text{choice (D)}"], [r"\text{Option A}"]),
    ("D. 14", ["D", "14", "(D) 14"], ["D. 15", "A. 14", "15"]),
    (r"One root is $\boxed{-1}$. The other is $\boxed{6}$.", ["6, -1", r"-1}$ and $x = \boxed{6"], ["6", "-1"]),
    ("6", [r"6}$, or $\boxed{6.0"], [r"5}$ or $\boxed{6"]),
]


@pytest.mark.parametrize(("gold", "right", "wrong"), WORDS + UNITS + ORDER + SETS + FORMULAS, ids=lambda x: str(x)[:20])
def test_right_answers_are_paid_and_wrong_ones_are_not(gold, right, wrong):
    answers = right + wrong
    rewards = math_reward([rf"So it is $\boxed{{{answer}}}$." for answer in answers], [gold] * len(answers))
    assert [each for each, reward in zip(answers, rewards, strict=True) if reward != (each in right)] == []
