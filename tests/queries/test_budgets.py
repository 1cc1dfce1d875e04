"""No member's program may grow unnoticed. Unlike seconds, equations can be counted in a test."""

import json

import pytest

from jaxtrunc._backend.versions import NEW_CPU_BACKEND
from tests.references import budgets

RECORDED = json.loads(budgets.PATH.read_text())
# They were recorded on JAX 0.12. Before it, a draw by inversion is traced twice. To raise a budget
# on purpose, record it again.
ALLOWANCE = 1.15 if NEW_CPU_BACKEND else 2


@pytest.mark.parametrize(
    ("law", "member"),
    [(law, member) for law in [*budgets.BASES, *budgets.BOXES] for member in budgets.members(law)],
)
def test_a_member_stays_within_its_budget(law, member):
    for order, recorded in zip(budgets.orders(member), RECORDED[law][member], strict=True):
        assert budgets.size(law, member, order) <= ALLOWANCE * recorded, order


def test_every_law_has_a_budget():
    laws = [*budgets.BASES, *budgets.BOXES]
    assert {law: list(RECORDED[law]) for law in RECORDED} == {x: budgets.members(x) for x in laws}
