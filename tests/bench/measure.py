"""What the rows of the benchmark share."""

import json
import mmap
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tests.support.fleet import GiB, Machine


@dataclass
class Figure:
    """One line of the report: our samples, beside a peer's from the same run."""

    measure: str
    unit: str
    ours: Sequence[float]
    peer: str
    theirs: Sequence[float]
    target: str = ""

    def ratio(self) -> float:
        return statistics.median(self.ours) / statistics.median(self.theirs)

    def line(self) -> str:
        cells = [self.measure, summary(self.ours, self.unit), f"{self.peer}: {summary(self.theirs, self.unit)}"]
        return "| " + " | ".join([*cells, f"{self.ratio():.3g}x", self.target]) + " |"


Row = Callable[[int], Iterator[Figure]]
ROWS: dict[str, Row] = {}


def row(function: Row) -> Row:
    ROWS[function.__name__.replace("_", "-")] = function
    return function


def settle() -> None:
    """Before each side's turn, so that none pays for the one before: not for its dirty pages, and not for memory that a
    virtual machine's host has taken back and must supply again at its first use."""
    os.sync()
    with mmap.mmap(-1, 4 * GiB, mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_HUGEPAGE)
        for offset in range(0, len(memory), mmap.PAGESIZE):
            memory[offset] = 1


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def summary(samples: Sequence[float], unit: str) -> str:
    spread = f" ({rounded(min(samples))} to {rounded(max(samples))})" if min(samples) != max(samples) else ""
    return f"{rounded(statistics.median(samples))} {unit}{spread}"


def percentile(samples: Sequence[float], share: float) -> float:
    return sorted(samples)[min(len(samples) - 1, int(len(samples) * share / 100))]


def timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def wait_until_steady(value: Callable[[], int], seconds: float) -> int:
    """Returns the value once it has not changed for that long."""
    last, since = value(), time.monotonic()
    while time.monotonic() - since < seconds:
        time.sleep(0.2)
        if (now := value()) != last:
            last, since = now, time.monotonic()
    return last


def fio(machine: Machine, uri: str, job: str) -> Any:
    """The figures of whichever direction the job goes."""
    words = ["fio", "--name=bench", "--ioengine=nbd", f"--uri={uri}", "--output-format=json", *job.split()]
    out = machine.run(words).stdout
    result = json.loads(out[out.index("{") :])["jobs"][0]
    return result["read" if result["read"]["io_bytes"] else "write"]
