"""Formulas as they are pasted from a paper."""

import math

import pytest

import torchdisc as td
from tests.support import close


def value(formula, name="x"):
    return td.Model(mean=f"k*0 + {formula}", inputs=[name], parameters={"k": 3}, noise=1).mean(
        [[0.7]]
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x²", 0.49),
        ("−x² − 2×x³ – 1", -0.49 - 2 * 0.343 - 1),
        ("x⁻¹²", 0.7**-12),
        ("(1 + x)²·x ÷ 2⋅k", 1.7**2 * 0.7 / 2 * 3),
        ("2^x²", 2**0.49),
        ("xᵏ⁻¹ + 2ˣ + x⁽¹⁺ᵏ⁾", 0.49 + 2**0.7 + 0.7**4),
        ("2·10⁻³ + 1e−2 + 1.5·2", 3.012),
        ("exp(−x²/2)/√(2×π)", math.exp(-0.245) / math.sqrt(2 * math.pi)),
        ("√x*4", 4 * math.sqrt(0.7)),
        ("(x ≤ 0.7) + 2*(x ≥ 1)", 1),
        ("log2(x)²", math.log2(0.7) ** 2),
    ],
)
def test_it_has_the_printed_meaning(formula, expected):
    close(value(formula), [expected])


def test_a_name_may_hold_such_characters():
    close(value("r²*2", "r²"), [1.4])
    close(value("π*2", "π"), [1.4])


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("x²^3", "character 9: a power of a power"),
        ("0·5*x", "character 8: between digits"),
        ("x²k", r"character 9: an operator such as \* is missing"),
        ("x⁻", "must come here"),
        ("²x", "must come here"),
        ("sin²(x)", "needs brackets"),
        ("z²", "unknown name 'z'"),
        ("x™", "unknown name"),
    ],
)
def test_what_could_be_misread_is_refused(formula, cause):
    with pytest.raises(ValueError, match=cause):
        value(formula)
