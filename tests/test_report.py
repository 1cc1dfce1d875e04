"""`python -m benchmarks.report`, on a row of each of its parts."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import headlines, report
from benchmarks.harness import Contender, Race, Rival


def race(is_right):
    def group(count, dtype):
        ours = Contender("ours", jnp.sqrt, (np.float32(4),), 1, is_right)
        yield Race("root", ours, [Rival(ours._replace(name="itself"), 1)])

    return headlines.Headline("a square root", group, "root")


def out_of_memory(count, dtype):
    raise MemoryError("too\nlarge")


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    monkeypatch.setattr(report.self_check, "ROWS", report.self_check.ROWS[3:4])
    monkeypatch.setattr(report.self_check, "OTHERS", [])
    monkeypatch.setattr(report, "CASES", ["Uniform"])
    monkeypatch.setattr("benchmarks.harness.ROUND_LENGTH", 0)
    monkeypatch.setattr("jax.clear_caches", lambda: None)


def test_a_report_on_the_cpu(monkeypatch, capsys):
    monkeypatch.setattr(headlines, "HEADLINES", [race(lambda x: x == 2)])
    assert report.main([]) == 0
    text = capsys.readouterr().out
    for part in ("no accelerator", "1 of 1 rows are right", "Uniform", "of itself", "All results"):
        assert part in text


def test_each_failure_is_reported_and_ends_nothing(monkeypatch, capsys):
    (row,), broken = report.self_check.ROWS, headlines.Headline("vast", out_of_memory, "")
    monkeypatch.setattr(report.self_check, "ROWS", [row._replace(excess=1.03)])
    monkeypatch.setattr(report.accuracy, "worst", lambda *_: [0, 1e-3, 0])
    monkeypatch.setattr(headlines, "HEADLINES", [broken, race(lambda x: x == 3)])
    assert report.main([]) == 1
    text = capsys.readouterr().out
    assert "OFF" in text and "MemoryError: too large" in text and "4 checks FAILED" in text
