"""No member's program may grow unnoticed. Unlike seconds, equations can be counted in a test."""

import json

import pytest

from tests.references import budgets

RECORDED = json.loads(budgets.PATH.read_text())
# Versions of JAX differ by this much. To raise a budget on purpose, record it again.
ALLOWANCE = 1.15
QUICK = {("Normal", "sample"), ("Gamma", "log_prob"), ("NegativeBinomial", "log_prob")}


@pytest.mark.parametrize(
    ("law", "member"),
    [
        pytest.param(law, member, marks=[] if (law, member) in QUICK else pytest.mark.slow)
        for law in [*budgets.BASES, *budgets.BOXES]
        for member in budgets.members(law)
    ],
)
def test_a_member_stays_within_its_budget(law, member):
    for order, recorded in zip(budgets.orders(member), RECORDED[law][member], strict=True):
        assert budgets.size(law, member, order) <= ALLOWANCE * recorded, order


def test_every_law_has_a_budget():
    laws = [*budgets.BASES, *budgets.BOXES]
    assert {law: list(RECORDED[law]) for law in RECORDED} == {x: budgets.members(x) for x in laws}
