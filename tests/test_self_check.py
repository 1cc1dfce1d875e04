"""`python -m jaxtrunc`."""

import mpmath as mp
import numpy as np
import pytest

from jaxtrunc import __main__ as self_check
from tests.references import generate, laws
from tests.references.mixtures import Normals
from tests.references.table import CASES


@pytest.mark.parametrize("row", self_check.ROWS, ids=lambda row: f"{row.family}-{row.low:g}")
def test_the_stored_mean_is_mpmaths(row):
    with mp.workdps(100):
        law, low = getattr(laws, row.family)(*map(mp.mpf, row.parameters)), mp.mpf(row.low)
        atoms = generate.atoms(law, low, mp.mpf(row.high or law.support[1]), 1)
        mean = sum((x - low) * mass for x, mass, _ in atoms) / sum(atom[1] for atom in atoms)
    np.testing.assert_allclose(row.excess, float(mean), rtol=1e-8)


def exact_figures(name):
    """E[X - low], and the log-probability."""
    if name == "censored":
        law, top = Normals([(1, 0, 1, 40, 40.03125)]), mp.ncdf(-40.03125) / mp.ncdf(-40)
        return (1 - top) * law.moment(1, 40) + top / 32, mp.log(top)
    if name == "mixture":
        law = Normals([(0.9, 0, 1, 40, mp.inf), (0.1, 0.05, 1, 40, mp.inf)])
        return law.moment(1, 40), mp.log(law.total)

    # Each coordinate is (z + its own noise) / sqrt(2), above 9.
    def given(z, excess):
        a = 9 * mp.sqrt(2) - z
        first = (mp.npdf(a) - a * mp.ncdf(-a)) / mp.sqrt(2) if excess else mp.ncdf(-a)
        return mp.npdf(z) * mp.ncdf(-a) ** 2 * first * mp.exp(68)

    mass, moment = (mp.quad(lambda z, e=e: given(z, e), range(0, 21, 2)) for e in (False, True))
    return moment / mass, mp.log(mass) - 68


@pytest.mark.parametrize("case", self_check.OTHERS, ids=lambda case: case.kind)
def test_the_other_figures_are_mpmaths(case):
    with mp.workdps(20):
        want = np.array(exact_figures(case.kind), float)
    np.testing.assert_allclose([case.excess, case.exact_log], want, rtol=1e-8)


def test_every_family_has_a_row():
    assert {row.family for row in self_check.ROWS} == set(CASES)


def test_a_row_that_is_off_fails_the_check(monkeypatch, capsys):
    row, other = self_check.ROWS[1], self_check.OTHERS[0]
    monkeypatch.setattr(self_check, "OTHERS", [])
    monkeypatch.setattr(self_check, "ROWS", [row])
    assert self_check.main([]) == 0
    monkeypatch.setattr(self_check, "ROWS", [row._replace(excess=1.03 * row.excess)])
    assert self_check.main([]) == 1
    assert "OFF" in capsys.readouterr().out
    monkeypatch.setattr(self_check, "ROWS", [])
    monkeypatch.setattr(self_check, "OTHERS", [other._replace(exact_log=1.001 * other.exact_log)])
    assert self_check.main([]) == 1
    assert "1 of 2 rows are right" in capsys.readouterr().out


def test_a_row_that_crashes_costs_only_itself(monkeypatch, capsys):
    row = self_check.ROWS[1]
    monkeypatch.setattr(self_check, "OTHERS", [])
    monkeypatch.setattr(self_check, "ROWS", [row._replace(family="Gamma", parameters=(-1,)), row])
    assert self_check.main([]) == 1
    text = capsys.readouterr().out
    assert "ValueError: concentration" in text and "1 of 2 rows are right" in text
