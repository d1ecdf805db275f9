"""Disks of many extents, whose maps stay on the host's disk."""

import sqlite3

import nbd
import pytest

from tests.support.data import noise, read
from tests.support.fleet import GiB, KiB, MiB, connected, until


def scatter(machine, uri, count, seed):
    job = f"--rw=randwrite --bs=512 --iodepth=16 --size={GiB * 100} --io_size={count * 512} --norandommap"
    machine.run(
        ["fio", "--name=a", "--ioengine=nbd", f"--uri={uri}", *job.split(), "--randrepeat=0", f"--randseed={seed}"]
    )


@pytest.mark.long
def test_an_agent_that_finds_its_index_damaged_late_starts_again_and_loses_nothing(home):
    home("create", "desk", "--size", "100G")
    uri = home("attach", "desk")["uri"]
    scatter(home, uri, 600_000, 1)
    with connected(uri) as disk:
        disk.pwrite(noise(4 * KiB), 0)
    home("detach", "desk")
    checked = home("verify", "desk")["checked_bytes"]
    home("down")
    index = sqlite3.connect(home.home / "data/store/index.db")
    # The pages of branches have 3 or 6 columns. A start reads those, and the first few leaves.
    last_leaf = "SELECT max(id) FROM pages WHERE substr(rows, 2, 1) = x'0a'"
    assert index.execute(
        f"UPDATE pages SET checksum = 1 WHERE id > ({last_leaf}) - 300 AND substr(rows, 2, 1) = x'0a'"
    ).rowcount
    index.commit()
    index.close()

    home("up")
    pid = home.pid()
    home.vmctl("verify", "desk", status=None)
    until(lambda: "has been made from the log" in home.log(), "the index has been made again")
    assert "The agent starts again" in home.log()
    until(lambda: home.vmctl("status", status=None).returncode == 0, "the agent answers")
    assert home.pid() == pid
    verified = home("verify", "desk")
    assert (verified["checked_bytes"], verified["damaged_bytes"]) == (checked, 0)
    with home.attached("desk") as disk:
        assert disk.pread(4 * KiB, 0) == noise(4 * KiB)


def test_writes_that_are_sent_without_waiting_take_effect_in_their_order(home):
    home("create", "desk", "--size", "8M")
    expected = bytearray(8 * MiB)
    with home.attached("desk") as disk:
        for number in range(200):
            data = noise([MiB, MiB, 4 * KiB, 512, 256 * KiB][number % 5], number)
            offset = number * 37 % 13 * MiB // 2
            expected[offset : offset + len(data)] = data
            disk.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset)
        assert read(disk, 8 * MiB) == expected
