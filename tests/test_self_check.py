"""`python -m jaxtrunc`."""

import mpmath as mp
import numpy as np
import pytest

from jaxtrunc import __main__ as self_check
from tests.references import generate, laws
from tests.references.table import CASES


@pytest.mark.parametrize("row", self_check.ROWS, ids=lambda row: f"{row.family}-{row.low:g}")
def test_the_stored_mean_is_mpmaths(row):
    with mp.workdps(100):
        law, low = getattr(laws, row.family)(*map(mp.mpf, row.parameters)), mp.mpf(row.low)
        atoms = generate.atoms(law, low, mp.mpf(row.high or law.support[1]), 1)
        mean = sum((x - low) * mass for x, mass, _ in atoms) / sum(atom[1] for atom in atoms)
    np.testing.assert_allclose(row.excess, float(mean), rtol=1e-8)


def test_every_family_has_a_row():
    assert {row.family for row in self_check.ROWS} == set(CASES)


def test_a_row_that_is_off_fails_the_check(monkeypatch, capsys):
    row = self_check.ROWS[1]
    monkeypatch.setattr(self_check, "ROWS", [row])
    assert self_check.main([]) == 0
    monkeypatch.setattr(self_check, "ROWS", [row._replace(excess=1.03 * row.excess)])
    assert self_check.main([]) == 1
    assert "OFF" in capsys.readouterr().out
