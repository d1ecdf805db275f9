"""A small disk that is rewritten whole, so that any copy of it says which instant it is from."""

import re

from tests.support.data import read, stamped, stamps_in, write
from tests.support.fleet import MiB

SIZE = 2 * MiB


def put(machine, stamp, *options, start=0, size=SIZE, vm="desk"):
    with machine.attached(vm, *options) as disk:
        write(disk, stamped(start, size, stamp), start)
        disk.flush()
    machine("detach", vm)


def begin(machine):
    machine("create", "desk", "--size", SIZE)
    put(machine, 1)


def runs_of(data):
    """The stamps in order, with repeats left out: [1] for one whole instant."""
    stamps = stamps_in(data)
    return [stamp for index, stamp in enumerate(stamps) if index == 0 or stamp != stamps[index - 1]]


def seen(machine, point="desk"):
    with machine.attached(point, "--read-only") as disk:
        data = read(disk, SIZE)
    if machine("status", point.split("@")[0])["state"] != "attached":
        machine("detach", point.split("@")[0])
    return runs_of(data)


def branches(machine):
    return {branch["name"]: branch["holders"] for branch in machine("branch", "list", "desk")["branches"]}


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def damage(machine, block):
    """Flips one bit in each copy of it in the machine's store."""
    for path in (machine.home / "data/store").glob("*.log"):
        for found in re.finditer(re.escape(block), path.read_bytes()):
            overwrite(path, found.start() + 99, bytes([block[99] ^ 1]))
