import random

import nbd
import pytest

from tests.support.data import SECTOR, noise, read, stamped, write
from tests.support.fleet import KiB, MiB, connected, until


def start_with(machine, data, size="64M"):
    machine("create", "desk", "--size", size)
    with machine.attached("desk") as disk:
        write(disk, data)
    machine("detach", "desk")


@pytest.mark.parametrize("link", ["metered", "lan", "wan"])
def test_random_io_matches_a_model_while_the_disk_hops(fleet, trio, link):
    fleet.set_links("--link", link)
    size = 4 * MiB
    trio[0]("create", "desk", "--size", size)
    model = bytearray(size)
    dice = random.Random(link)
    for hop in range(24):
        machine = dice.choice(trio)
        with machine.attached("desk") as disk:
            for step in range(60):
                length = SECTOR * dice.choice([1, 1, 3, 8, 8, 21, 600])
                offset = SECTOR * dice.randrange((size - length) // SECTOR + 1)
                action = dice.random()
                if action < 0.45:
                    model[offset : offset + length] = data = stamped(offset, length, hop * 100 + step + 1)
                    disk.pwrite(data, offset)
                elif action < 0.55:
                    model[offset : offset + length] = bytes(length)
                    dice.choice([disk.zero, disk.trim])(length, offset)
                else:
                    assert disk.pread(length, offset) == model[offset : offset + length], (hop, step)
        if hop % 6 == 5:
            victim = dice.choice(trio)
            victim.kill()
            victim("up")
    for machine in trio:
        machine("sync", "desk")
        with machine.attached("desk", "--read-only") as disk:
            assert read(disk, size) == model


def test_a_chain_of_three_incomplete_machines_serves_every_block(fleet, trio):
    fleet.set_links("--link", "metered")
    home, work, laptop = trio
    start_with(home, noise(3 * MiB, 0))
    with work.attached("desk") as disk:
        write(disk, noise(MiB, 1), MiB)
    with laptop.attached("desk") as disk:
        write(disk, noise(MiB, 2), 2 * MiB)
        assert [(r["offset"], r["length"], r["owner"], r["holders"]) for r in laptop("blocks", "desk")["ranges"]] == [
            (0, MiB, "home", ["home"]),
            (MiB, MiB, "work", ["work"]),
            (2 * MiB, MiB, "laptop", ["laptop"]),
        ]
        status = laptop("status", "desk")
        assert (status["state"], status["missing_bytes"], status["only_here_bytes"]) == ("attached", 2 * MiB, MiB)
        assert read(disk, 3 * MiB) == noise(MiB, 0) + noise(MiB, 1) + noise(MiB, 2)
    assert laptop("blocks", "desk", "--offset", "1M", "--length", "4K")["ranges"] == [
        {"offset": MiB, "length": 4 * KiB, "owner": "work", "holders": ["laptop", "work"]}
    ]


def test_a_metered_link_carries_only_misses_until_it_is_opened(pair):
    home, work = pair
    work("peer", "set", "home", "--link", "metered")
    start_with(home, noise(16 * MiB))
    with work.attached("desk") as disk:
        disk.pwrite(b"s" * SECTOR, SECTOR)  # into a block that is not here
        assert (
            disk.pread(4 * KiB, 0) == noise(16 * MiB)[:SECTOR] + b"s" * SECTOR + noise(16 * MiB)[2 * SECTOR : 4 * KiB]
        )
    work("detach", "desk")
    assert work("status", "desk")["missing_bytes"] == 16 * MiB - 4 * KiB
    assert home("status", "desk")["missing_bytes"] == SECTOR
    assert work.peer(home)["received_bytes"] < 100 * KiB

    work("peer", "set", "home", "--link", "auto")
    until(lambda: all(r["current"] for r in work("status", "desk")["replicas"]), "the background pull has ended")
    assert {tuple(r["holders"]) for r in work("blocks", "desk")["ranges"]} == {("home", "work")}


def test_a_read_waits_for_the_only_holder_and_holds_up_nothing_else(fleet, pair):
    home, work = pair
    fleet.set_links("--link", "metered")
    start_with(home, noise(MiB))
    with work.attached("desk") as disk:
        home.kill()
        buffers = [nbd.Buffer(4 * KiB) for _ in range(200)]
        waiting = [disk.aio_pread(buffer, 4 * KiB * index) for index, buffer in enumerate(buffers)]
        disk.pwrite(b"w" * SECTOR, MiB - SECTOR)
        disk.flush()
        assert disk.pread(SECTOR, MiB - SECTOR) == b"w" * SECTOR
        until(lambda: work("status", "desk")["waiting_for"] == ["home"], "status names the holder")
        assert "waiting for home" in work.vmctl("status").stdout
        assert disk.aio_in_flight() == len(waiting)

        home("up")
        while disk.aio_in_flight():
            disk.poll(-1)
        assert all(disk.aio_command_completed(cookie) for cookie in waiting)
        assert b"".join(buffer.to_bytearray() for buffer in buffers) == noise(MiB)[: 800 * KiB]
    assert work("status", "desk")["waiting_for"] == []


def test_a_vm_whose_blocks_are_out_of_reach_is_not_taken(fleet, trio):
    home, work, laptop = trio
    fleet.set_links("--link", "metered")
    start_with(home, noise(MiB))
    work("attach", "desk")
    # It goes silent with its connections open, so the others still take it to be in reach.
    with home.frozen():
        commands = [("attach", "desk"), ("sync", "desk"), ("export", "desk", "out.raw")]
        for attempt in [laptop.begin(*words) for words in commands]:
            assert "1 MiB of desk is only on home" in attempt.communicate()[1]
            assert attempt.returncode == 4
        assert laptop("status", "desk")["primary"] == "work"
    assert not (laptop.folder / "out.raw").exists()


def test_silence_never_ends_a_term(pair):
    home, work = pair
    start_with(home, noise(MiB))
    work("sync", "desk")
    home.kill()
    assert "was last on home" in work.refusal(4, "attach", "desk")
    reading = work.vmctl("attach", "desk", "--read-only")
    assert "home is out of reach" in reading.stderr
    with connected(reading.stdout.strip()) as disk:
        assert read(disk, MiB) == noise(MiB)


def test_a_synced_vm_is_parked_when_its_machine_goes_down(trio):
    home, work, laptop = trio
    start_with(laptop, noise(MiB))
    laptop("down")
    assert work("status", "desk")["primary"] == "home"  # the directory's machine
    work("sync", "desk")
    home("down")
    with work.attached("desk") as disk:
        assert read(disk, MiB) == noise(MiB)


def test_a_vm_that_is_nowhere_else_is_not_parked(fleet, pair):
    home, work = pair
    fleet.set_links("--link", "metered")
    start_with(work, noise(MiB))
    assert not work("status")["safe_to_power_off"]
    assert "desk stays with this machine" in work.vmctl("down").stderr
    assert home("status", "desk")["primary"] == "work"
    work("up")
    work("sync", "desk", "--to", "home")
    assert work("status")["safe_to_power_off"]


def test_the_directory_tells_a_machine_what_it_missed(fleet, trio):
    home, work, laptop = trio
    laptop("down")
    home.kill("agent")
    start_with(work, noise(MiB))
    work.kill()
    home.kill("directory")
    home.start([fleet.programs / "vmroam-directory"])
    laptop("up")
    until(lambda: laptop("list")["vms"] and laptop("status", "desk")["missing_bytes"] == MiB, "it knows what it lacks")
    assert laptop("blocks", "desk")["ranges"] == [{"offset": 0, "length": MiB, "owner": "work", "holders": ["work"]}]


def test_machines_switch_with_the_directory_down(pair):
    home, work = pair
    home.kill("directory")
    start_with(home, noise(MiB))
    with work.attached("desk") as disk:
        assert read(disk, MiB) == noise(MiB)
    assert not work("status")["directory"]["reachable"]


def test_a_connected_client_keeps_the_vm(pair):
    home, work = pair
    home("create", "desk", "--size", "1M")
    with home.attached("desk") as disk:
        assert "attached on home" in work.refusal(3, "attach", "desk")
        assert "attached on home" in work.refusal(3, "delete", "desk", "--yes")
        disk.pwrite(b"x" * SECTOR, 0)


def test_of_machines_that_race_for_a_vm_only_one_can_write(trio):
    trio[0]("create", "desk", "--size", "1M")
    for round in range(1, 9):
        racers = [machine.begin("attach", "desk") for machine in trio]
        uris = [racer.communicate()[0].strip() for racer in racers]
        assert {racer.returncode for racer in racers} <= {0, 3}
        writers = 0
        for uri in filter(None, uris):
            try:
                with connected(uri) as disk:
                    assert disk.pread(SECTOR, 0) == bytes([round - 1]) * SECTOR
                    disk.pwrite(bytes([round]) * SECTOR, 0)
                    writers += 1
            except nbd.Error:
                pass
        assert writers == 1


def test_a_replica_is_old_or_new_and_never_torn(pair):
    home, work = pair
    start_with(home, noise(8 * MiB, 1))
    work("sync", "desk")
    work("peer", "set", "home", "--limit", "1M")
    with home.attached("desk") as disk:
        write(disk, noise(8 * MiB, 2))
    home("detach", "desk")
    until(lambda: 0 < work("status", "desk")["missing_bytes"] < 7 * MiB, "the sync is half done")
    home.kill()
    work.kill()
    work("up")
    with work.attached("desk", "--read-only") as disk:
        old_or_new = read(disk, 8 * MiB)
    # The first write of 4 MiB may have been a checkpoint of its own.
    assert old_or_new[4 * MiB :] == noise(8 * MiB, 1)[4 * MiB :]
    assert all(
        old_or_new[at : at + MiB] in (noise(8 * MiB, s)[at : at + MiB] for s in (1, 2)) for at in range(0, 4 * MiB, MiB)
    )


def test_a_fixed_checkpoint_stays_readable_from_afar_while_the_primary_rewrites_it(fleet, pair):
    home, work = pair
    fleet.set_links("--link", "metered")
    start_with(home, noise(16 * MiB))
    fixed = work("attach", "desk", "--read-only")["uri"]
    assert work("status", "desk")["primary"] == "home"
    with home.attached("desk") as disk:
        for round in range(1, 7):
            write(disk, noise(16 * MiB, round))
    home("down")
    home("up")
    until(lambda: home.store_bytes() < 64 * MiB, "home has compacted")
    with connected(fixed) as disk:
        assert read(disk, 16 * MiB) == noise(16 * MiB)


def test_delete_reaches_a_machine_that_was_off(trio):
    home, work, laptop = trio
    start_with(home, noise(MiB))
    laptop("sync", "desk")
    laptop("down")
    assert "--yes" in work.refusal(1, "delete", "desk")
    work("delete", "desk", "--yes")
    assert home("list")["vms"] == []
    home("create", "desk", "--size", "2M")
    laptop("up")
    assert [vm["disks"][0]["size_bytes"] for vm in laptop("list")["vms"]] == [2 * MiB]


def test_vms_of_one_name_made_apart_are_both_kept(pair):
    home, work = pair
    work("down")
    start_with(home, b"h" * SECTOR)
    home("down")
    work("up")
    start_with(work, b"w" * SECTOR)
    home("up")
    names = sorted(vm["name"] for vm in home("list")["vms"])
    assert names[0] == "desk" and names[1].startswith("desk-")
    for name, byte in zip(names, [b"h", b"w"]):
        with work.attached(name) as disk:
            assert disk.pread(SECTOR, 0) == byte * SECTOR
