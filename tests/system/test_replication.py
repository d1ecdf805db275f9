"""Machines keep each other current with nobody typing `sync`."""

import itertools
import threading
import time

import pytest

from tests.support.data import noise, read, stamped, stamps_in, write
from tests.support.fleet import ANY_PORT, HOST, LAN, WAN, KiB, MiB, Profile, connected, until
from tests.system.instants import damage

FAST_WAN = Profile(100e6, 20, 100)


def is_current(machine, vm="desk"):
    return machine.replica(vm, machine)["current"]


def all_current(primary):
    return all(replica["current"] for replica in primary("status", "desk")["replicas"])


class Writer(threading.Thread):
    """Never stops writing: sweep after sweep over the disk's start, each block with its sweep's number."""

    def __init__(self, machine, size):
        super().__init__()
        self.uri, self.size, self.sweep, self.stop = machine("attach", "desk")["uri"], size, 0, threading.Event()

    def run(self):
        with connected(self.uri) as disk:
            for self.sweep in itertools.count(1):
                for at in range(0, self.size, 64 * KiB):
                    disk.pwrite(stamped(at, 64 * KiB, self.sweep), at)
                if self.stop.wait(0.05):
                    return

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop.set()
        self.join()


def test_writes_reach_all_lan_peers_while_the_vm_runs(trio):
    home, work, laptop = trio
    home("create", "desk", "--size", "1G")
    with home.attached("desk") as disk:
        write(disk, noise(8 * MiB))
        until(lambda: all_current(home), "both peers are current")
        assert home("status", "desk")["only_here_bytes"] == 0
        assert not home("status")["safe_to_power_off"]
        home.kill()
    for peer in (work, laptop):
        with peer.attached("desk", "--read-only") as disk:
            assert read(disk, 8 * MiB) == noise(8 * MiB)


def test_a_stalled_peer_holds_up_nothing_and_catches_up_by_the_difference(trio):
    home, work, laptop = trio
    home("create", "desk", "--size", "1G")
    with home.attached("desk") as disk:
        write(disk, noise(16 * MiB))
        until(lambda: all_current(home), "both peers are current")
        before = sum(peer["received_bytes"] for peer in laptop("peers")["peers"])
        with laptop.frozen():
            for round in range(1, 51):
                write(disk, noise(MiB, round))
                disk.flush()
            until(lambda: home.replica("desk", work)["current"], "the other peer is current")
            assert home.replica("desk", laptop)["behind_bytes"] == MiB
        until(lambda: all_current(home), "the stalled peer has caught up")
    assert sum(peer["received_bytes"] for peer in laptop("peers")["peers"]) - before < 2.2 * MiB


def test_a_link_is_classed_again_when_it_changes(fleet, pair):
    home, work = pair
    link = fleet.separate([home], [work], WAN)
    until(lambda: home.peer(work)["link"] == work.peer(home)["link"] == "wan", "both see a WAN")
    assert home.peer(work)["rtt_ms"] >= 40
    link.shape(LAN)
    until(lambda: home.peer(work)["link"] == work.peer(home)["link"] == "lan", "both see a LAN", 120)

    link.shape(Profile(8e6, 1, 50))
    home("create", "desk", "--size", "1G")
    with home.attached("desk") as disk:
        write(disk, noise(8 * MiB))
        until(lambda: work.peer(home)["link"] == "wan", "its throughput shows that it is none")


def test_a_machine_is_found_again_on_a_new_address(pair):
    home, work = pair
    work("down")
    work("config", "set", "listen", f"127.0.0.2:{work.port()}")
    work("up")
    until(lambda: home.peer(work)["addresses"] == [f"127.0.0.2:{work.port()}"], "home knows the new address")
    work("peer", "set", "home", "--address", f"{HOST}:1")
    work("down")
    work("up")
    until(lambda: work.peer(home)["reachable"] and not work.peer(home)["relayed"], "home has dialled it there")


def test_the_wan_waits_for_a_quiet_disk_and_then_carries_each_block_once(fleet, pair):
    home, work = pair
    link = fleet.separate([home], [work], FAST_WAN)
    home("create", "desk", "--size", "1G")
    with home.attached("desk") as disk:
        for round in range(12):
            write(disk, noise(2 * MiB, round))
            home("attach", "desk", "--read-only")  # returns once work knows of this round
            assert work("status", "desk")["missing_bytes"] == 2 * MiB
        home("detach", "desk", "--force")
    until(lambda: is_current(work), "it has crossed")
    assert 2 * MiB < link.sent(0) < 2.3 * MiB

    with home.attached("desk") as disk:
        write(disk, noise(MiB, 99))
        until(lambda: all_current(home), "it crosses once the disk is quiet")


def test_a_guest_that_never_stops_writing_still_gets_whole_checkpoints_across(fleet, pair):
    home, work = pair
    fleet.separate([home], [work], WAN)
    work("config", "set", "max_lag", "1s")
    home("create", "desk", "--size", "2M")
    with Writer(home, 2 * MiB) as writer:
        times = set()
        until(lambda: times.add(work.replica("desk", work)["checkpoint_time"]) or len(times) >= 4, "checkpoints cross")
        assert writer.is_alive()
        with home.frozen():
            until(lambda: not work.peer(home)["reachable"], "home is out of reach")
            with work.attached("desk", "--read-only") as disk:
                stamps = stamps_in(read(disk, 2 * MiB))
    assert stamps == sorted(stamps, reverse=True) and stamps[0] - stamps[-1] <= 1 and stamps[-1] > 0


def test_the_wan_carries_neither_what_the_far_side_has_nor_what_compresses(fleet, pair):
    home, work = pair
    home("create", "desk", "--size", "1G")
    with work.attached("desk") as disk:
        write(disk, noise(8 * MiB))
    home("sync", "desk")
    link = fleet.separate([home], [work], FAST_WAN)
    text = b"".join(b"line %d of a very dull file\n" % n for n in range(300_000))[: 8 * MiB]
    with home.attached("desk") as disk:
        write(disk, noise(8 * MiB), 100 * MiB + 4 * KiB)
        write(disk, text, 200 * MiB)
    work("sync", "desk")
    assert link.sent(0) < 0.6 * MiB
    home.kill()
    with work.attached("desk", "--read-only") as disk:
        assert read(disk, 8 * MiB, 100 * MiB + 4 * KiB) == noise(8 * MiB) and read(disk, 8 * MiB, 200 * MiB) == text


def test_a_limited_transfer_shows_its_pace_and_goes_on_where_it_was_cut_off(fleet, pair):
    home, work = pair
    link = fleet.separate([home], [work], FAST_WAN)
    home("peer", "set", "work", "--limit", "2M")
    began = time.monotonic()
    home("import", "desk", fleet.file("disk.raw", noise(16 * MiB)))
    until(lambda: work("status", "desk")["missing_bytes"] < 12 * MiB, "a quarter has crossed")
    assert link.sent(0) < (time.monotonic() - began) * 2.1 * MiB + 0.5 * MiB
    assert work("status", "desk")["seconds_left"] > 0 and "left" in home.vmctl("status").stdout
    for machine in pair:
        machine.kill()
        machine("up")
    until(lambda: work("status", "desk")["missing_bytes"] < 8 * MiB, "half has crossed")
    link.tell("reset")
    home("peer", "set", "work", "--limit", "none")
    until(lambda: is_current(work), "all has crossed")
    assert link.sent(0) < 19 * MiB


def test_data_crosses_to_a_site_once_even_if_its_gateway_goes(fleet, trio):
    home, work, laptop = trio
    link = fleet.separate([home], [work, laptop], Profile(40e6, 20, 100))
    # On a busy machine even loopback can measure as a WAN for a moment, which would make two sites of them.
    work("peer", "set", "laptop", "--link", "lan")
    laptop("peer", "set", "work", "--link", "lan")
    home("import", "desk", fleet.file("disk.raw", noise(20 * MiB)))
    until(lambda: max(m("status", "desk")["missing_bytes"] for m in (work, laptop)) < 14 * MiB, "both have some")
    gateway, other = sorted([work, laptop], key=lambda machine: -machine.peer(home)["received_bytes"])
    assert other.peer(home)["received_bytes"] < MiB
    gateway.kill()
    until(lambda: is_current(other), "the other has taken over")
    gateway("up")
    until(lambda: is_current(gateway), "the first has caught up from it")
    assert link.sent(0) < 27 * MiB


def test_a_home_server_uploads_while_the_laptop_is_shut(fleet):
    server, laptop, work = fleet.add("server", "laptop", "work")
    link = fleet.separate([server, laptop], [work], FAST_WAN)
    link.tell("cut")
    until(lambda: not laptop.peer(work)["reachable"], "the link is down")
    laptop("import", "desk", fleet.file("disk.raw", noise(4 * MiB)))
    until(lambda: is_current(server), "the server has it")
    laptop.kill()
    link.tell("heal")
    until(lambda: work("list")["vms"] and is_current(work), "work has it")


def test_a_miss_goes_to_the_nearest_holder_and_to_another_when_that_fails(fleet, trio):
    home, work, laptop = trio
    laptop("peer", "set", "home", "--link", "metered")
    laptop("peer", "set", "work", "--link", "metered")
    home("import", "desk", fleet.file("disk.raw", noise(MiB)))
    work("sync", "desk")
    link = fleet.separate([home], [laptop], WAN)
    with laptop.attached("desk") as disk:
        before = link.sent(0)
        assert disk.pread(256 * KiB, 0) == noise(MiB)[: 256 * KiB]
        assert link.sent(0) - before < 64 * KiB
        with work.frozen():
            assert disk.pread(256 * KiB, 512 * KiB) == noise(MiB)[512 * KiB : 768 * KiB]


def test_a_damaged_block_is_never_passed_on_and_is_mended_from_another_holder(fleet, trio):
    home, work, laptop = trio
    for other in ("home", "work"):
        laptop("peer", "set", other, "--link", "metered")
    data = noise(MiB)
    home("import", "desk", fleet.file("disk.raw", data))
    work("sync", "desk")
    damage(home, data[: 4 * KiB])
    damage(work, data[4 * KiB : 8 * KiB])
    with laptop.attached("desk") as disk:
        assert disk.pread(8 * KiB, 0) == data[: 8 * KiB]
    with home.attached("desk") as disk:
        assert read(disk, MiB) == data


def test_a_sequential_reader_is_fetched_ahead_of(fleet, pair):
    home, work = pair
    work("peer", "set", "home", "--limit", "1K")
    home("import", "desk", fleet.file("disk.raw", noise(32 * MiB)))
    with work.attached("desk") as disk:
        for at in range(8 * MiB, 10 * MiB, 64 * KiB):
            disk.pread(64 * KiB, at)
        ahead = ("blocks", "desk", "--offset", "10M", "--length", "4M")
        until(lambda: all("work" in r["holders"] for r in work(*ahead)["ranges"]), "what lies ahead is here")
    assert work("status", "desk")["missing_bytes"] > 16 * MiB


def test_what_the_last_boot_read_is_fetched_first(fleet, pair):
    home, work = pair
    work("peer", "set", "home", "--link", "metered")
    home("import", "desk", fleet.file("disk.raw", noise(32 * MiB)))
    used = [at * 4 * KiB for at in range(8000, 4000, -97)]
    with home.attached("desk") as disk:
        for at in used:
            disk.pread(4 * KiB, at)
    work("attach", "desk")
    work("peer", "set", "home", "--link", "wan", "--limit", "200K")

    def here():
        return {r["offset"] for r in work("blocks", "desk")["ranges"] if "work" in r["holders"]}

    until(lambda: here() >= set(used), "they are here")
    assert work("status", "desk")["missing_bytes"] > 24 * MiB


def test_peer_protection_waits_for_a_lan_peer_and_falls_back_without_one(pair):
    home, work = pair
    home("create", "desk", "--size", "1G")
    work("set", "desk", "--protection", "peer")
    with home.attached("desk") as disk:
        with work.frozen():
            write(disk, noise(MiB, 1))
            disk.flush()
            assert home("status", "desk")["protection_in_effect"] == "local"
            assert "fallen back" in home.vmctl("status").stdout
        until(lambda: home("status", "desk")["protection_in_effect"] == "peer", "protection is back")
        write(disk, noise(MiB, 2))
        disk.flush()
        home.kill()
        work.kill()
    work("up")
    with work.attached("desk", "--read-only") as disk:
        assert read(disk, MiB) == noise(MiB, 2)


@pytest.mark.parametrize("through_relay", [False, True])
def test_a_recording_of_the_wire_holds_no_plaintext(fleet, through_relay):
    home = fleet.stranger("home")
    home.enter(home)
    link = fleet.link(LAN)
    link.tell(f"record {fleet.folder}/wire")
    home("config", "set", "directory_advertise", f"{HOST}:{link.forward(home.port('directory_listen'))}")
    home("config", "set", "advertise", f"{HOST}:{1 if through_relay else link.forward(home.port())}")
    home("down")
    home("up")
    work = fleet.stranger("work")
    work("join", home("invite")["token"], "--name", "work", "--listen", ANY_PORT, "--advertise", f"{HOST}:1")
    until(lambda: work.peer(home)["reachable"] and work.peer(home)["relayed"] == through_relay, "they use that route")

    home("import", "secret-plans", fleet.file("disk.raw", noise(4 * MiB)))
    with work.attached("secret-plans") as disk:
        assert read(disk, 4 * MiB) == noise(4 * MiB)
    recording = (fleet.folder / "wire").read_bytes()
    assert len(recording) > 4 * MiB and b"secret-plans" not in recording
    assert not any(noise(4 * MiB)[at : at + 16] in recording for at in range(0, 4 * MiB, 64 * KiB))
