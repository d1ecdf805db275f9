"""A VM's disk passes between PCs through a vault, which also keeps its backups."""

import shutil

import pytest

from tests.support import buckets
from tests.support.data import noise, read, write
from tests.support.fleet import LAN, KiB, MiB, Profile, connected, until
from tests.support.vaults import behind_link, commuters, in_bucket, in_folder, keep_apart, unplugged, vault_of

DISK = 64 * MiB


def put(machine, data, offset=0, *options):
    with machine.attached("desk", *options) as disk:
        write(disk, data, offset)
    machine("detach", "desk")


def seen(machine, size, vm="desk"):
    with connected(machine("attach", vm, "--read-only")["uri"]) as disk:
        data = read(disk, size)
    machine("detach", vm.split("@")[0], "--force")
    return data


def create(machine, data):
    machine("create", "desk", "--size", DISK)
    put(machine, data)


def in_vault(machine):
    return next(replica for replica in machine("status", "desk")["replicas"] if replica.get("vault"))


def backups(machine, vm="desk"):
    return [backup["name"] for backup in machine("snapshot", "list", vm)["backups"]]


@pytest.fixture
def stick(fleet):
    return in_folder(fleet)


@pytest.mark.parametrize(
    "server",
    [
        None,
        buckets.radosgw,
        *(pytest.param(server, marks=pytest.mark.long) for server in (buckets.minio, buckets.garage, buckets.rclone)),
    ],
    ids=lambda server: server.__name__ if server else "folder",
)
def test_two_pcs_that_are_never_on_together_take_turns_and_a_third_recovers(fleet, server):
    place = in_bucket(server(fleet)) if server else in_folder(fleet)
    home, work = commuters(fleet, place)
    disk = bytearray(noise(20 * MiB))
    create(home, bytes(disk))
    home("snapshot", "create", "desk", "fresh")
    assert home.vmctl("down").stderr == ""
    for day, here in enumerate([work, home, work], 1):
        here("up")
        status = here("status", "desk")
        assert (status["primary"], status["parked"]) == ("safe", True)
        with here.attached("desk") as attached:
            assert read(attached, len(disk)) == disk
            disk[day * MiB : day * MiB + 100 * KiB] = noise(100 * KiB, day)
            write(attached, noise(100 * KiB, day), day * MiB)
        assert here.vmctl("down").stderr == ""

    for machine in (home, work):
        shutil.rmtree(machine.home)
    new = place.join(fleet.stranger("new"))
    with new.attached("desk") as attached:
        assert read(attached, len(disk)) == disk
    assert seen(new, len(disk), "desk@fresh") == noise(20 * MiB)
    assert new("branch", "list", "desk")["branches"] == []
    new("vault", "collect", "safe", "--now")
    assert new("vault", "check", "safe")["damaged_bytes"] == 0


def test_a_large_read_and_the_sync_behind_it_fetch_each_block_once(fleet):
    bucket, link = behind_link(fleet, buckets.radosgw(fleet), LAN)
    home, work = commuters(fleet, in_bucket(bucket))
    create(home, noise(48 * MiB))
    home("down")
    link.shape(Profile(100e6, 10, 50))
    work("up")
    work("export", "desk", work.folder / "desk.raw")
    work("sync", "desk")
    assert vault_of(work)["received_bytes"] < 52 * MiB


def test_it_is_kept_current_unasked_and_counts_as_a_copy(home, stick):
    create(home, noise(2 * MiB))
    assert not home("status")["safe_to_power_off"]
    stick.add(home)
    until(lambda: home("status")["safe_to_power_off"], "the vault has it")
    assert in_vault(home)["current"] and home("status", "desk")["only_here_bytes"] == 0
    assert home("blocks", "desk")["ranges"][0]["holders"] == ["home", "safe"]
    assert ("vault safe", "ok") in [(c["name"], c["status"]) for c in home.ask("doctor")["result"]["checks"]]

    with unplugged(stick):
        put(home, noise(MiB, 1))
        until(lambda: not in_vault(home)["reachable"], "it is missed")
        status = home("status", "desk")
        assert status["only_here_bytes"] == MiB and "safe is out of reach" in status["unsafe_because"][0]
        assert "the vault safe" in home.refusal(4, "sync", "desk", "--to", "safe")
        assert list(stick.folder.parent.iterdir()) == []
        home("down")
        home("up")
        assert home("status", "desk")["only_here_bytes"] == MiB
    until(lambda: in_vault(home)["current"], "it has caught up")


def test_each_machine_has_a_path_of_its_own(fleet, pair, stick):
    home, work = pair
    stick.add(home)
    create(home, noise(MiB))
    home("sync", "desk", "--to", "safe")
    elsewhere = fleet.make_folder("media") / "my stick"
    stick.folder.rename(elsewhere)
    assert "holds no vault" in work.refusal(4, "vault", "set", "safe", "--path", elsewhere.parent)
    assert work("vault", "set", "safe", "--path", elsewhere)["reachable"]
    assert not vault_of(home)["reachable"]
    put(home, noise(MiB, 1))
    work("sync", "desk", "--to", "safe")
    assert in_vault(work)["current"]


def test_a_site_uploads_once(pair, stick):
    home, work = pair
    stick.add(home)
    until(lambda: vault_of(work)["not_used_by"] == [] == vault_of(home)["not_used_by"], "both use it")
    create(home, noise(8 * MiB))
    until(lambda: all(replica["current"] for replica in home("status", "desk")["replicas"]), "all have it")
    assert vault_of(work)["sent_bytes"] < 100 * KiB
    assert 8 * MiB < vault_of(home)["sent_bytes"] < 9 * MiB


def test_a_parked_vm_with_its_vault_away_says_so_and_can_be_forced(fleet, stick):
    home, _ = commuters(fleet, stick)
    create(home, noise(MiB))
    home("down")
    with unplugged(stick):
        home("up")
        assert "stopped and parked on safe (out of reach)" in home.vmctl("status", "desk").stdout
        refusal = home.refusal(4, "attach", "desk")
        assert "parked on the vault safe, which is out of reach" in refusal and "add --force" in refusal
        put(home, noise(MiB, 1), MiB, "--force")
    assert seen(home, 2 * MiB) == noise(MiB) + noise(MiB, 1)


def test_a_crashed_pc_is_taken_over_from_the_vault_and_its_work_returns_as_a_branch(fleet, stick):
    home, work = commuters(fleet, stick)
    create(home, noise(2 * MiB))
    home("sync", "desk", "--to", "safe")
    with unplugged(stick):
        put(home, noise(MiB, 1))
        home.kill()
        home.kill("directory")
    work("up")
    put(work, noise(MiB, 2), MiB, "--force")
    assert seen(work, 2 * MiB) == noise(2 * MiB)[:MiB] + noise(MiB, 2)
    work("down")

    home("up")
    until(
        lambda: [b["holders"] for b in home("branch", "list", "desk")["branches"]] == [["home", "safe"]], "it is kept"
    )
    assert seen(home, 2 * MiB) == noise(2 * MiB)[:MiB] + noise(MiB, 2)
    home("down")
    work("up")
    (branch,) = work("branch", "list", "desk")["branches"]
    assert seen(work, 2 * MiB, f"desk@{branch['name']}") == noise(MiB, 1) + noise(2 * MiB)[MiB:]


def test_of_two_pcs_that_claim_at_once_one_wins(fleet, stick):
    home, work = commuters(fleet, stick)
    create(home, noise(MiB))
    home("down")
    work("up")
    home("up")
    keep_apart(home, work)
    attempts = [machine.begin("attach", "desk") for machine in (home, work)]
    assert sorted(attempt.wait() for attempt in attempts) == [0, 4]


def test_what_needs_a_primary_takes_a_parked_vm(fleet, stick):
    home, _ = commuters(fleet, stick)
    create(home, noise(MiB))
    for words, takes in [
        (["stop", "desk"], False),
        (["sync", "desk"], False),
        (["export", "desk", home.folder / "desk.raw"], False),
        (["clone", "desk", "copy"], False),
        (["snapshot", "create", "desk", "one"], True),
        (["set", "desk", "--size", "128M"], True),
    ]:
        if not home("status", "desk")["parked"]:
            home("down")
            home("up")
        assert home.vmctl(*words).stderr == "", words
        assert home("status", "desk")["parked"] != takes, words
    home("down")
    home("up")
    home("vault", "remove", "safe", "--yes")
    assert home("status", "desk")["primary"] == "home" and home("vault", "list")["vaults"] == []


def test_two_pcs_find_each_other_through_the_vault_with_no_directory(fleet, home, stick):
    stick.add(home)
    home.kill("directory")
    work = stick.join(fleet.stranger("work"))
    vault_of(home)
    until(lambda: home.peer(work)["reachable"] and work.peer(home)["reachable"], "they have met")


def test_a_member_that_was_off_learns_of_the_vault_by_its_code(pair, stick):
    home, work = pair
    work("down")
    stick.add(home)
    create(home, noise(MiB))
    assert "work has not heard of the vault yet" in home.vmctl("down").stderr
    stick.run(work, "join", "--vault", stick.location)
    assert seen(work, MiB) == noise(MiB)
    work("down")
    home("up")
    home("down")
    work("up")
    put(work, noise(MiB, 1))


def test_backups_outlive_a_guest_that_encrypts_its_disk_and_a_deletion(home, stick):
    stick.add(home)
    create(home, noise(4 * MiB))
    home("sync", "desk", "--to", "safe")
    sound = backups(home)[-1]
    put(home, noise(4 * MiB, 1))
    home("sync", "desk", "--to", "safe")
    assert seen(home, 4 * MiB, f"desk@{sound}") == noise(4 * MiB)
    undo = home("snapshot", "restore", "desk", sound)["undo"]
    assert seen(home, 4 * MiB) == noise(4 * MiB)
    home("snapshot", "restore", "desk", undo)

    assert "vmctl vault forget safe desk" in home.vmctl("delete", "desk", "--now", "--yes").stderr
    assert sound in backups(home)
    home("undelete", f"desk@{sound}", "--as", "back")
    assert seen(home, 4 * MiB, "back") == noise(4 * MiB)
    home("vault", "forget", "safe", "desk", "--yes")
    assert home("vault", "collect", "safe", "--now")["size_bytes"] < 5 * MiB
    assert home("vault", "check", "safe")["whole_checkpoints"] == 1


def test_garbage_waits_a_day_unless_told_and_then_its_space_comes_back(fleet, home, stick):
    stick.add(home)
    home("vault", "set", "safe", "--keep", "none")
    disk = bytearray(noise(8 * MiB))
    create(home, bytes(disk))
    for round in range(1, 7):
        at = round * MiB
        disk[at : at + 2 * MiB] = noise(2 * MiB, round)
        put(home, noise(2 * MiB, round), at)
        home("sync", "desk", "--to", "safe")
    first = home("vault", "collect", "safe")
    assert first["freed_bytes"] == 0 and first["doomed_bytes"] > 8 * MiB and in_vault(home)["current"]
    assert home("vault", "collect", "safe", "--now")["size_bytes"] < 12 * MiB
    assert sum(file.stat().st_size for file in stick.folder.glob("*/*")) < 12 * MiB
    home("down")
    assert seen(stick.join(fleet.stranger("new")), len(disk)) == disk
