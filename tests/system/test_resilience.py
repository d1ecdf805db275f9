"""Small machines, a lost directory and full disks."""

import gzip
import shutil
import subprocess

import nbd
import pytest

from tests.support.data import noise, read, write
from tests.support.fleet import ANY_PORT, KiB, MiB, until
from tests.support.guest import start_libvirt, virsh
from tests.system.desktop import Desktop
from tests.system.instants import SIZE, begin, put, seen
from tests.system.marks import needs_root

LISTEN = ("--listen", ANY_PORT)


def test_a_cache_evicts_only_what_a_full_replica_holds_and_never_counts_as_a_copy(fleet, pair):
    home, laptop = pair
    home("import", "desk", fleet.file("disk.raw", noise(64 * MiB)))
    laptop("sync", "desk")
    laptop("config", "set", "max_space", "16M")
    until(lambda: laptop.store_bytes() < 24 * MiB, "it has shrunk")
    assert laptop("status", "desk")["partial"] and "partial" in home.vmctl("status").stdout
    assert home("status", "desk")["only_here_bytes"] == 64 * MiB and not home("status")["safe_to_power_off"]
    assert "is a cache" in laptop.refusal(1, "offline", "desk")

    with laptop.attached("desk") as disk:
        assert read(disk, 64 * MiB) == noise(64 * MiB)
        home("down", "--force")
        write(disk, noise(32 * MiB, 1))
        until(lambda: "over its size" in laptop("status", "desk").get("trouble", ""), "it says why it cannot shrink")
        assert read(disk, 32 * MiB) == noise(32 * MiB, 1)
        home("up")
        until(lambda: laptop.store_bytes() < 24 * MiB, "it has shrunk again")
        assert read(disk, 64 * MiB) == noise(32 * MiB, 1) + noise(64 * MiB)[32 * MiB :]

    laptop("config", "set", "max_space", "none")
    laptop("sync", "desk")
    assert home("status")["safe_to_power_off"]


def test_the_last_full_replica_cannot_become_a_cache_even_when_two_try_at_once(pair):
    begin(pair[0])
    for _ in range(6):
        tries = [machine.begin("config", "set", "max_space", "1M") for machine in pair]
        assert sorted(each.wait() for each in tries) != [0, 0]
        for machine in pair:
            machine("config", "set", "max_space", "none")
    pair[0]("sync", "desk")
    pair[1]("config", "set", "replicate", "false")
    assert "cannot become a cache" in pair[0].refusal(1, "config", "set", "replicate", "false")
    assert pair[0]("config", "get", "replicate")["value"] == "true" and seen(pair[1]) == [1]


def test_a_server_that_keeps_no_blocks_still_takes_a_parked_vm(trio):
    server, home, work = trio
    server("config", "set", "replicate", "false")
    begin(home)
    work("sync", "desk")
    home("down")
    assert (work("status", "desk")["primary"], server("status", "desk")["missing_bytes"]) == (server.name, SIZE)
    put(work, 2, size=MiB)
    assert seen(work) == [2, 1]
    until(lambda: server("status", "desk")["missing_bytes"] == SIZE, "the server keeps no blocks")
    until(lambda: server.store_bytes() < SIZE, "its log is little more than the 1 MiB that it may zero ahead")


@pytest.mark.parametrize("mishap", ["lost", "restored"])
def test_the_directory_is_rebuilt_and_nothing_old_comes_back(fleet, pair, mishap):
    home, work = pair
    begin(home)
    token = home("invite")["token"]
    thief = fleet.add("thief")[0]
    home("down")
    shutil.copytree(home.home / "data/directory", fleet.folder / "backup")
    home("up")
    laptop = fleet.stranger("laptop")
    laptop("join", token, "--name", "laptop", *LISTEN)
    work("peer", "remove", "thief")
    put(laptop, 2)
    work("sync", "desk")

    home("down")
    founder = work
    if mishap == "restored":
        subprocess.run(
            ["cp", "-rT", "--remove-destination", fleet.folder / "backup", home.home / "data/directory"], check=True
        )
        for path in (home.home / "data/directory").iterdir():
            fleet.give(path)
        home("up")
        founder = home
    founder("directory", "found", "--directory-listen", ANY_PORT)
    until(lambda: laptop("status")["directory"] == {"reachable": True, "machine": founder.name}, "all use it")

    again = fleet.stranger("again").begin("join", token, "--name", "again", *LISTEN)
    newcomer = fleet.stranger("newcomer")
    newcomer("join", laptop("invite")["token"], "--name", "newcomer", *LISTEN)
    assert sorted(peer["name"] for peer in newcomer("peers")["peers"]) == ["home", "laptop", "work"]
    assert (newcomer("status", "desk")["primary"], seen(newcomer)) == ("laptop", [2])
    assert again.wait() != 0
    assert not any(peer["reachable"] for peer in thief("peers")["peers"])


@pytest.fixture
def cramped(fleet):
    """A machine whose data lies on a file system of 160 MiB."""
    home = fleet.stranger("home")
    data = home.home / "data"
    data.mkdir(parents=True)
    fleet.give(home.home)
    options = f"size=160m,uid={fleet.user.pw_uid},mode=700"
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", data], check=True)
    fleet.cleanups.callback(subprocess.run, ["umount", "--lazy", data], check=True)
    home.enter(home)
    return home


@needs_root("a small file system")
def test_an_archive_is_not_unpacked_at_the_cost_of_the_last_free_space(fleet, cramped):
    large = fleet.file("large.gz", gzip.compress(b"x" * MiB) * 200)
    assert "no room" in cramped.refusal(1, "import", "desk", large)
    assert not list(cramped.home.glob("data/unpacked/*"))
    cramped("import", "desk", fleet.file("small.gz", gzip.compress(b"x" * MiB)))


def fill_up(machine):
    filler = machine.home / "data/filler"
    with pytest.raises(OSError), open(filler, "ab", 0) as file:
        while True:
            file.write(bytes(64 * KiB))
    return filler


@needs_root("a small file system")
def test_on_a_full_disk_writes_fail_cleanly_and_deleting_still_works(fleet, cramped):
    cramped("import", "old", fleet.file("old.raw", noise(70 * MiB)))
    cramped("create", "desk", "--size", "1G")
    with cramped.attached("desk") as disk:
        with pytest.raises(nbd.Error) as raised:
            for done in range(200):
                disk.pwrite(noise(MiB, done), done * MiB)
        assert raised.value.errno == "ENOSPC" and "is full" in cramped("status", "desk")["trouble"]
        disk.flush()
    cramped.kill()
    cramped("up")
    cramped("delete", "old", "--yes")
    until(lambda: "trouble" not in cramped("status", "desk"), "there is room again")
    with cramped.attached("desk") as disk:
        write(disk, noise(16 * MiB), 500 * MiB)
        assert read(disk, done * MiB) == b"".join(noise(MiB, n) for n in range(done))


@needs_root("a small file system")
def test_a_full_receiver_fetches_nothing_more_and_the_sender_says_why(fleet, cramped):
    work = fleet.add("work")[0]
    filler = fill_up(cramped)
    until(lambda: (cramped.home / "data/reserve").stat().st_size == 0, "it has noticed")
    work("import", "desk", fleet.file("disk.raw", noise(64 * MiB)))
    until(lambda: "is full" in work.replica("desk", cramped).get("trouble", ""), "the sender has heard")
    before = work.peer(cramped)["sent_bytes"]
    assert "is full" in cramped.refusal(1, "sync", "desk")  # it tries for 10 s
    assert work.peer(cramped)["sent_bytes"] - before < 8 * MiB
    assert work.replica("desk", cramped)["seconds_left"] is None and "on home: the disk" in work.vmctl("status").stdout
    filler.unlink()
    until(lambda: work.replica("desk", cramped)["current"], "it goes on by itself")


@needs_root("a small file system")
@pytest.mark.libvirt
def test_a_full_disk_pauses_the_guest_until_there_is_room(cramped):
    start_libvirt(cramped)
    desktop = Desktop(cramped)
    filler = fill_up(cramped)
    until(lambda: cramped("status", "desk")["state"] == "paused", "the guest waits")
    assert "is full" in cramped.vmctl("status").stdout
    filler.unlink()
    until(lambda: virsh(cramped, "domstate", "desk") == "running", "it goes on")
    desktop.runs_on(cramped)
    fill_up(cramped)
    assert "is full" in cramped.refusal(1, "suspend", "desk")
    filler.unlink()
    until(
        lambda: virsh(cramped, "domstate", "desk") == "running" and "trouble" not in cramped("status", "desk"),
        "it goes on",
    )
    desktop.finish(cramped)
