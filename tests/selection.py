"""Which tests are in the quick suite, and which in each shard."""

import collections
import json
import re
from pathlib import Path

from tests.references.table import CASES

SHARDS = 12
SECONDS = Path(__file__).with_name("seconds.json")
# A group that has not been timed yet counts as this long.
USUAL_SECONDS = 60

_LINES = Path(__file__).with_name("quick.txt").read_text().splitlines()
QUICK = [f"tests/{line}" for line in _LINES if line and not line.startswith("#")]


def names(test):
    """The test's file, its function, and the test itself."""
    return {test.partition("::")[0], test.partition("[")[0], test}


def is_quick(test):
    return not names(test).isdisjoint(QUICK)


def group(test):
    """Tests that share compiled programs: those of one family, or else those of one file."""
    file, case = test.partition("::")[0], test.partition("[")[2]
    if file.endswith("test_any_law.py"):  # its laws share nothing, and would overfill a shard
        return f"{file}[{case}"
    return next((word for word in re.split(r"[]-]", case) if word in CASES), file)


def in_shard(tests, shard):
    """That shard's tests, by group. Each group, longest first, joins the shortest shard."""
    seconds, groups = json.loads(SECONDS.read_text()), collections.defaultdict(list)
    for test in tests:
        groups[group(test)].append(test)
    # Recorded groups are dealt out even if absent, so that a part of the suite has the same shards.
    seconds |= dict.fromkeys(groups.keys() - seconds, USUAL_SECONDS)
    totals, chosen = [0] * SHARDS, []
    for name in sorted(seconds, key=lambda name: (-seconds[name], name)):
        shortest = totals.index(min(totals))
        totals[shortest] += seconds[name]
        chosen += groups[name] if shortest == shard - 1 else []
    return chosen


def record(durations):
    """Stores the time of each group among these tests."""
    totals = collections.Counter()
    for test, duration in durations.items():
        totals[group(test)] += duration
    seconds = json.loads(SECONDS.read_text()) | {name: round(x) for name, x in totals.items()}
    SECONDS.write_text(json.dumps(seconds, indent=0, sort_keys=True) + "\n")
