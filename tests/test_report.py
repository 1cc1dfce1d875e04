"""`python -m benchmarks.report` and the benchmark, on a row of each kind."""

import functools
import json
import os
import time

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import __main__ as benchmark
from benchmarks import grids, harness, report
from benchmarks.harness import Contender, Race, Rival
from benchmarks.isolation import attempt_apart

HERE = ["--workers", "0", "--draws", "4096"]
ROOT = Contender("a root", jnp.sqrt, (np.float32(4),), 1, lambda x: x == 2)


def out_of_memory(*_):
    raise MemoryError("too\nlarge")


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    monkeypatch.setattr(report.self_check, "ROWS", report.self_check.ROWS[3:4])
    monkeypatch.setattr(report.self_check, "OTHERS", [])
    monkeypatch.setattr(harness, "ROUND_LENGTH", 0)
    monkeypatch.setattr("jax.clear_caches", lambda: None)


def test_a_report(capsys, tmp_path):
    only = ["--only", "self", "errors: Uniform", "normal, auto"]
    assert report.main([*HERE, *only, "--json", str(tmp_path / "rows.json")]) == 0
    text = capsys.readouterr().out
    for part in ("1 of 1 rows are right", "truncated_normal", "a copy", "uniform", "All results"):
        assert part in text
    rows = json.loads((tmp_path / "rows.json").read_text())["rows"]
    assert [row["row"] for row in rows] == ["draws: Normal, auto", "errors: Uniform", "self-check"]
    assert len(rows[0]["times"]) == 4 and all(x["median"] > 0 for x in rows[0]["times"].values())


def test_every_timed_row_is_right():
    assert report.main(["--draws", "16384", "--only", "draws", "likelihood", "Gibbs"]) == 0


def test_the_checks_of_the_main_job_can_fail():
    draws, likelihood = (
        make(2**16, np.dtype("float32"))[0]
        for make in (
            functools.partial(grids.draws, "Normal", "auto"),
            functools.partial(grids.likelihood, "Normal"),
        )
    )
    x = np.array(draws.function(*draws.arguments))
    assert draws.is_right(x)
    x[-(2**13) :] += 0.2  # the far end of the batch alone
    assert not draws.is_right(x)
    value, (by_loc, by_scale) = likelihood.function(*likelihood.arguments)
    assert likelihood.is_right((value, [by_loc, by_scale]))
    assert not likelihood.is_right((value, [by_loc, by_scale * 1.01]))


def test_each_failure_is_reported_and_ends_nothing(monkeypatch, capsys):
    (row,) = report.self_check.ROWS
    fields = {
        "Normal": [ROOT, ROOT._replace(name="vast", function=out_of_memory), ROOT],
        "Gamma": [ROOT._replace(is_right=lambda x: x == 3), ROOT],
        "Poisson": [ROOT._replace(function=out_of_memory), ROOT],
    }
    monkeypatch.setattr(grids, "likelihood", lambda family, *_: fields[family])
    monkeypatch.setattr(grids, "gibbs", out_of_memory)
    monkeypatch.setattr(report.self_check, "ROWS", [row._replace(excess=1.03)])
    monkeypatch.setattr(report.accuracy, "worst", lambda *_: [0, np.nan, 0])
    assert report.main([*HERE, "--only", "likelihood", "Gibbs", "Uniform", "self"]) == 1
    text = capsys.readouterr().out
    assert "OFF" in text and text.count("MemoryError: too large") == 3 and "5 checks FAILED" in text


def test_a_process_that_dies_or_hangs_costs_only_itself():
    assert attempt_apart(functools.partial(abs, -2), 60) == (2, "")
    assert "status 7" in attempt_apart(functools.partial(os._exit, 7), 60)[1]
    assert "no answer" in attempt_apart(functools.partial(time.sleep, 60), 0.1)[1]


def test_a_race_that_crashes_is_a_row_of_the_benchmark(monkeypatch, tmp_path, capsys):
    def races(count, dtype):
        yield Race("first", ROOT._replace(function=out_of_memory), [], memory_target=1)
        yield Race("second", ROOT, [Rival(ROOT, 1e9)])
        out_of_memory()

    def needy(count, dtype):
        yield __import__("no_such_data")

    monkeypatch.setattr(benchmark, "GROUPS", {"needy": needy, "races": races})
    assert benchmark.main(["--dtype", "float32", "--output", str(tmp_path)]) == 1
    rows = (tmp_path / "speed.md").read_text().splitlines()[-3:]
    assert ["failed" in row for row in rows] == [True, False, True]
    assert "needs the package no_such_data" in capsys.readouterr().err


def test_any_time_prints():
    got = [harness.duration(x) for x in (0.0042, 0.61, 18.4, 2.5e3, 4.1e6)]
    assert got == ["4.2 ps", "610 ps", "18 ns", "2.5 µs", "4.1 ms"]
