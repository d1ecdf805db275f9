"""The real programs, through many faults."""

import random
import time
from pathlib import Path

import pytest

from tests.support.data import noise, read, write
from tests.support.fleet import LAN, MiB, connected, until
from tests.support.guest import Console, check_file_system, import_guest, start_libvirt, virsh
from tests.system.marks import SANITIZED

pytestmark = pytest.mark.long

# Each file is named by its checksum, and is listed in memory once its sync has returned.
WRITER = """cd /mnt; mkdir files; touch /acknowledged
until [ -e /enough ]; do
  head -c $((RANDOM * 4)) /dev/urandom > draft; name=$(md5sum < draft | cut -c1-32)-$RANDOM
  mv draft files/$name && sync && echo $name >> /acknowledged
  usleep 200000
done; touch /ended
"""
CHECK = "echo 3 > /proc/sys/vm/drop_caches; (cd /mnt/files; sed -E 's/(.*)-.*/\\1  &/' /acknowledged | md5sum -cs)"


def test_a_guest_loses_nothing_through_200_faults(fleet, trio):
    home, work, laptop = trio
    start_libvirt(home, work)
    links = [fleet.separate([home], [work, laptop], LAN), fleet.separate([work], [laptop], LAN)]
    import_guest(home, {"writer": WRITER.encode()}, size="512M")
    home("resume", "desk")
    here, shell = home, Console(home)
    shell("sh /mnt/writer & true")
    dice = random.Random(1)

    def acknowledged():
        until(lambda: virsh(here, "domstate", "desk") == "running", "the guest runs", 60)
        return int(shell("cat /acknowledged 2>/dev/null | wc -l"))

    def wait_for_a_write():
        before = acknowledged()
        until(lambda: acknowledged() > before, "the guest has written another file", 60)

    for number in range(1, 201):
        machine, link = dice.choice(trio), dice.choice(links)
        machine, daemon = dice.choice([(here, "agent"), (machine, "agent"), (machine, "agent"), (home, "directory")])
        fault = dice.choice(["kill", "kill", "stop", "cut", "reset"])
        bystander = daemon == "directory" or machine is not here
        if fault == "kill":
            machine.kill(daemon)
            if bystander:
                wait_for_a_write()
            machine("up")
        elif fault == "stop":
            with machine.frozen(daemon):
                wait_for_a_write() if bystander else virsh(here, "domstate", "desk")
        else:
            link.tell(fault)
            wait_for_a_write()
            link.tell("heal")
        if fault == "kill" and not bystander:
            wait_for_a_write()
        if number % 50 == 0:
            here = work if here is home else home
            here("resume", "desk")
            here("sync", "desk")
            shell.close()
            shell = Console(here)

    shell("touch /enough; until [ -e /ended ]; do usleep 10000; done")
    assert acknowledged() >= 100
    shell(CHECK)
    assert "I/O error" not in shell("dmesg")
    # Whatever instant each replica has, with the others out of reach.
    for link in links:
        link.tell("cut")
    for machine in trio:
        until(lambda: not any(peer["reachable"] for peer in machine("peers")["peers"]), "it is alone")
        check_file_system(machine)


def descriptors(machine):
    return len(list(Path(f"/proc/{machine.pid()}/fd").iterdir()))


def test_a_stalled_receiver_and_1000_reconnects_leave_memory_and_descriptors_flat(fleet, pair):
    home, work = pair
    link = fleet.separate([home], [work], LAN)
    home("create", "desk", "--size", "16M")
    uri = home("attach", "desk")["uri"]
    data = noise(16 * MiB)

    def reconnect(times):
        for _ in range(times):
            before = link.accepted()
            link.tell("reset")
            with connected(uri) as disk:
                disk.pwrite(data[:4096], 0)
            until(lambda: link.accepted() > before, "they have dialled again")
        work("sync", "desk")

    def stall(seconds):
        """The guest writes 2 MiB a second meanwhile."""
        with work.frozen(), connected(uri) as disk:
            for second in range(seconds):
                write(disk, data[second % 8 * 2 * MiB :][: 2 * MiB], second % 8 * 2 * MiB)
                time.sleep(1)
        work("sync", "desk")

    with connected(uri) as disk:
        write(disk, data)
    stall(8)
    reconnect(50)
    before = [(machine.memory_kib("RssAnon"), descriptors(machine)) for machine in pair]
    stall(60)
    reconnect(1000)
    for machine, (memory_kib, count) in zip(pair, before):
        until(lambda: descriptors(machine) <= count + 8, "its descriptors are as they were")
        assert SANITIZED or machine.memory_kib("RssAnon") <= memory_kib + 24 * 1024, memory_kib
    with work.attached("desk") as disk:
        assert read(disk, len(data)) == data
