"""Counts what a compiled program launches, from the text of its HLO."""

import math
import re
from typing import NamedTuple

import numpy as np

KERNELS = ("fusion", "custom-call", "copy", "sort", "scatter")
_LINE = re.compile(r"%(?P<name>\S+) = (?P<type>.+?) (?P<kind>[a-z][a-z-]*)\((?P<rest>.*)")
_ARRAY = re.compile(r"(?P<type>[a-z]+\d*)\[(?P<sizes>[\d,]*)\]")
_WAIT = np.array([0, 1, 0])


class Cost(NamedTuple):
    """A wait is a flag that the host must read back. The bytes are read or written by launches."""

    launches: int
    waits: int
    bytes: int


def _bytes(type_: str) -> int:
    return sum(
        (1 if array["type"] == "pred" else int(re.sub(r"\D", "", array["type"]) or 0) // 8)
        * math.prod(int(size) for size in array["sizes"].split(",") if size)
        for array in _ARRAY.finditer(type_)
    )


def _launches(line: re.Match) -> int:
    """cuSOLVER forms the Q of a batch of QR factorisations one matrix at a time."""
    if not re.search(r'custom_call_target="\w*orgqr', line["rest"]):
        return 1
    return math.prod(map(int, _ARRAY.search(line["type"])["sizes"].split(",")[:-2]))


def _computations(text: str) -> dict[str, list[re.Match]]:
    """The instructions of each, by its name. The program's own is also under "ENTRY"."""
    found: dict[str, list[re.Match]] = {}
    for line in text.splitlines():
        if line.startswith(("%", "ENTRY")):
            lines = found[re.search(r"%(\S+)", line)[1]] = []
            found.update({"ENTRY": lines} if line.startswith("ENTRY") else {})
        elif line.startswith(" ") and (instruction := _LINE.search(line)):
            lines.append(instruction)
    return found


def cost(text: str) -> Cost:
    """A loop of unknown length counts for one round, and a branch as the dearest one."""
    computations = _computations(text)

    def of(name: str) -> np.ndarray:
        sizes = {line["name"]: _bytes(line["type"]) for line in computations[name]}
        return sum((of_line(line, sizes) for line in computations[name]), np.zeros(3, np.int64))

    def of_line(line: re.Match, sizes: dict[str, int]) -> np.ndarray:
        operands, _, attributes = line["rest"].partition(")")

        def called(role: str) -> list[np.ndarray]:
            names = "".join(re.findall(rf"\b{role}=(\{{.*?\}}|\S+)", attributes))
            return [of(name) for name in re.findall(r"%([\w.-]+)", names)]

        if line["kind"] in KERNELS:
            touched = {line["name"], *re.findall(r"%([\w.-]+)", operands)}
            return np.array([_launches(line), 0, sum(sizes[name] for name in touched)])
        if line["kind"] == "while":
            if known := re.search(r"known_trip_count\W+n\W+(\d+)", attributes):
                return int(known[1]) * called("body")[0]
            return called("body")[0] + 2 * (called("condition")[0] + _WAIT)
        if line["kind"] == "conditional":
            return np.max(called("(?:branch|true|false)_computations?"), axis=0) + _WAIT
        return called("to_apply")[0] if line["kind"] == "call" else 0 * _WAIT

    return Cost(*map(int, of("ENTRY")))
