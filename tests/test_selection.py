"""No test is lost between the quick suite and the shards."""

import subprocess
import sys
from pathlib import Path

from tests import selection


def test_the_list_names_tests_and_the_shards_hold_each_test_once():
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q"]
    text = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True, timeout=300)
    every_test = [line for line in text.splitlines() if line.startswith("tests/")]

    names = set().union(*map(selection.names, every_test))
    assert [line for line in selection.QUICK if line not in names] == []

    shards = [selection.in_shard(every_test, i + 1) for i in range(selection.SHARDS)]
    assert all(shards) and sorted(sum(shards, [])) == sorted(every_test)
    groups = [set(map(selection.group, shard)) for shard in shards]
    assert sum(map(len, groups)) == len(set().union(*groups))
