"""Offline work, forced takeovers and the branches that they leave."""

import os
import pty
import shutil

import nbd
import pytest

from tests.support.data import noise, stamped, write
from tests.support.fleet import LAN, KiB, MiB, until
from tests.support.guest import Console, import_guest, start_libvirt, virsh
from tests.system.desktop import Desktop
from tests.system.instants import SIZE, begin, branches, put, runs_of, seen


def cut_between(fleet, here, there):
    link = fleet.separate(here, there, LAN)
    fleet.machines[0].kill("directory")  # it would pass the news on
    link.tell("cut")
    link.tell("reset")
    until(
        lambda: not any(a.peer(b)["reachable"] or b.peer(a)["reachable"] for a in here for b in there), "they are apart"
    )
    return link


def test_an_offline_vm_needs_no_network_and_is_refused_to_others(fleet, trio):
    home, work, laptop = trio
    laptop("peer", "set", "home", "--link", "metered")
    laptop("peer", "set", "work", "--link", "metered")
    begin(home)
    laptop("offline", "desk")
    assert (laptop("status", "desk")["missing_bytes"], home("status", "desk")["reserved_for"]) == (0, "laptop")
    assert "reserved for offline work on laptop" in home.refusal(3, "attach", "desk", "--force")
    laptop("down")
    assert "reserved for offline work on laptop" in work.refusal(3, "attach", "desk")

    for machine in (home, work):
        machine("down")
    for stamp in (2, 3):
        laptop("up")
        assert seen(laptop) == [stamp - 1]
        put(laptop, stamp)
        laptop("down")
    for machine in trio:
        machine("up")
    fleet.set_links("--link", "auto")
    until(lambda: all(r["current"] for r in laptop("status", "desk")["replicas"]), "its changes have flowed out")
    work("online", "desk")
    put(work, 4, size=MiB)
    assert seen(home) == [4, 3]


def test_a_refusal_says_what_force_would_do_and_a_terminal_offers_it(fleet, pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    fleet.set_links("--link", "metered")
    put(home, 2, size=MiB)
    home.kill()
    home.kill("directory")
    keyboard, terminal = pty.openpty()
    refused = work.begin("attach", "desk", "--yes")
    error = refused.communicate()[1]
    assert refused.returncode == 4
    assert all(words in error for words in ["last on home", "s old", "at least 1 MiB", "--force"])

    os.write(keyboard, b"y\n")
    assert work.start([fleet.programs / "vmctl", "attach", "desk"], stdin=terminal).wait() == 0
    os.close(keyboard)
    os.close(terminal)
    assert seen(work) == [1]


def test_the_overruled_machines_work_becomes_a_branch_that_can_be_used_every_way(fleet, trio):
    home, work, laptop = trio
    begin(home)
    for machine in (work, laptop):
        machine("sync", "desk")
    link = cut_between(fleet, [home, laptop], [work])
    with home.attached("desk") as overruled:
        write(overruled, stamped(0, 256 * KiB, 2))
        laptop("sync", "desk")
        put(work, 3, "--force", start=MiB, size=256 * KiB)
        before = link.carried()
        link.tell("heal")
        until(lambda: branches(work) == {"home-1": ["home", "laptop", "work"]}, "all have the branch")
        with pytest.raises(nbd.Error):
            overruled.pwrite(bytes(512), 0)
    until(lambda: all(r["current"] for r in work("status", "desk")["replicas"]), "all are back on the main history")
    assert link.carried() - before < MiB
    assert [seen(machine) for machine in trio] == [[1, 3, 1]] * 3
    assert [branch["name"] for branch in home("status", "desk")["branches"]] == ["home-1"]

    assert seen(work, "desk@home-1") == [2, 1]
    work("export", "desk@home-1", "branch.raw")
    assert runs_of((work.folder / "branch.raw").read_bytes()) == [2, 1]
    work("clone", "desk@home-1", "rescued")
    assert seen(laptop, "rescued") == [2, 1]

    former = laptop("branch", "adopt", "desk")["undo"]
    assert (seen(work), list(branches(home)), seen(home, f"desk@{former}")) == ([2, 1], [former], [1, 3, 1])
    assert "--yes" in home.refusal(1, "branch", "delete", "desk", former)
    home("branch", "delete", "desk", former, "--yes")
    assert branches(work) == {}


def test_a_takeover_that_leaves_nothing_behind_makes_no_branch(pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    home.kill()
    put(work, 2, "--force")
    home("up")
    home("sync", "desk")
    put(home, 3, size=MiB)
    assert (seen(work), branches(home), branches(work)) == ([3, 2], {}, {})


def force_in_vain(home, work):
    """Work takes the VM over and writes nothing, and home comes back without hearing of it."""
    work("sync", "desk")
    home.kill()
    home.kill("directory")
    work("attach", "desk", "--force")
    work("detach", "desk")
    work("down")
    home("up")


@pytest.mark.parametrize("link", ["auto", "metered"])
def test_work_that_only_one_side_has_goes_on_with_no_branch(fleet, pair, link):
    home, work = pair
    fleet.set_links("--link", link)
    begin(home)
    force_in_vain(home, work)
    put(home, 2)
    work("up")
    until(lambda: home("status", "desk")["primary"] == "work", "home has heard")
    if link == "auto":
        until(lambda: seen(work) == [2] and branches(work) == {}, "work has gone on from it by itself")
    assert "branch" not in home.vmctl("attach", "desk").stderr
    put(home, 3, size=MiB)
    assert (seen(work), branches(home), branches(work)) == ([3, 2], {}, {})


@pytest.mark.long
@pytest.mark.libvirt
def test_a_guest_that_meets_a_takeover_with_no_work_is_suspended_and_goes_on(pair):
    home, work = pair
    start_libvirt(home)
    import_guest(home, {})
    force_in_vain(home, work)
    desktop = Desktop(home, imported=True)
    work("up")
    until(lambda: virsh(home, "list", "--name") == "", "the guest has been saved", 90)
    assert "branch" not in home.vmctl("resume", "desk").stderr
    desktop.runs_on(home)
    desktop.finish(home)


def test_a_new_branch_is_announced_until_it_has_been_looked_at(pair):
    home, work = pair
    begin(home)
    force_in_vain(home, work)
    put(home, 2)
    home("down")
    work("up")
    put(work, 3, size=MiB)
    home("up")
    until(lambda: work("status", "desk")["branches"], "there is a branch")
    for machine, words in [(home, ["list"]), (work, ["attach", "desk"]), (home, ["attach", "desk", "--read-only"])]:
        assert "kept as branch home-1" in machine.vmctl(*words).stderr
    assert "new branch home-1" in work.vmctl("status").stdout
    work("branch", "list", "desk")
    assert home.vmctl("list").stderr == "" and "new branch" not in home.vmctl("status").stdout


def test_status_says_what_is_kept_for_a_machine_that_is_away(trio):
    home, work, laptop = trio
    begin(home)
    for machine in (work, laptop):
        machine("sync", "desk")
    laptop("down")
    for stamp, (dead, successor) in enumerate([(home, work), (work, home)], 2):
        dead.kill()
        put(successor, stamp, "--force")
        dead("up")
        dead("sync", "desk")
    status = home("status", "desk")
    assert (status["kept_for_absent_bytes"], status["kept_for"]) == (2 * SIZE, ["laptop"])
    assert "when laptop has been switched on" in status["trouble"]
    laptop("up")
    until(lambda: "is kept for" not in home.vmctl("status").stdout, "it has come back")


def test_two_takeovers_at_once_end_as_one_history_and_one_branch(fleet, trio):
    home, work, laptop = trio
    begin(home)
    for machine in (work, laptop):
        machine("sync", "desk")
    link = cut_between(fleet, [work], [laptop])
    home.kill()
    put(work, 2, "--force")
    put(laptop, 3, "--force")
    link.tell("heal")
    home("up")
    until(lambda: all(list(branches(m).values()) == [["home", "laptop", "work"]] for m in trio), "all have one branch")
    [name] = branches(home)
    for machine in trio:
        assert sorted(seen(machine) + seen(machine, f"desk@{name}")) == [2, 3]
    assert len({machine("status", "desk")["primary"] for machine in trio}) == 1


def test_the_old_machine_dies_while_the_new_one_runs_on_half_of_its_blocks(fleet, pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    fleet.set_links("--link", "metered")
    put(home, 2)
    with work.attached("desk") as disk:
        disk.pread(MiB // 2, 0)
        write(disk, stamped(MiB // 2, MiB // 2, 3), MiB // 2)
    home.kill()

    put(work, 4, "--force", size=4 * KiB)
    assert seen(work) == [4, 1]
    assert branches(work) == {"work-1": []}
    until(lambda: work.replica("desk", work)["current"], "a branch that cannot be whole keeps nobody behind")
    assert "no machine has all of it" in work.vmctl("status").stdout
    assert "only on home" in work.refusal(4, "export", "desk@work-1", "out.raw")
    assert (
        "filled with an older version" in work.vmctl("export", "desk@work-1", "out.raw", "--salvage", status=1).stdout
    )
    assert runs_of((work.folder / "out.raw").read_bytes()) == [2, 3, 1]


def test_with_no_complete_checkpoint_salvage_writes_what_survives(fleet, pair):
    home, work = pair
    fleet.set_links("--link", "metered")
    home("import", "desk", fleet.file("disk.raw", noise(MiB)))
    with work.attached("desk") as disk:
        disk.pread(64 * KiB, 0)
    assert work("export", "desk", "whole.raw", "--salvage")["lost"] == []
    home("import", "other", fleet.file("other.raw", noise(MiB, 1)))
    with work.attached("other") as disk:
        disk.pread(64 * KiB, 0)
    home.kill()
    assert "--salvage" in work.refusal(4, "attach", "other", "--force")
    lost = work.vmctl("export", "other", "part.raw", "--salvage", "--json", status=1).stdout
    assert f'"lost":[{{"offset":{64 * KiB},"length":{MiB - 64 * KiB},"filled_with":"zeros"}}]' in lost
    assert (work.folder / "part.raw").read_bytes() == noise(MiB, 1)[: 64 * KiB] + bytes(MiB - 64 * KiB)


@pytest.mark.libvirt
@pytest.mark.slow
def test_an_overruled_guest_is_saved_and_comes_back_when_its_branch_is_adopted(fleet, pair):
    home, work = pair
    start_libvirt(home, work)
    desktop = Desktop(home)
    work("sync", "desk")
    link = cut_between(fleet, [home], [work])
    work("resume", "desk", "--force")
    desktop.runs_on(home)

    link.tell("heal")
    until(lambda: branches(work) == {"home-1": ["home", "work"]}, "the branch is everywhere", 90)
    assert (virsh(home, "list", "--name"), home("status", "desk")["primary"]) == ("", "work")
    assert "running on work" in home.refusal(3, "branch", "adopt", "desk")
    work("stop", "desk", "--force")
    work("branch", "adopt", "desk")
    assert work("status", "desk")["state"] == "suspended"
    work("resume", "desk")
    desktop.runs_on(work)
    desktop.finish(work)


@pytest.mark.libvirt
@pytest.mark.slow
def test_a_guest_that_waits_for_a_dead_machine_can_be_forced_on(fleet, pair):
    home, work = pair
    start_libvirt(home, work)
    desktop = Desktop(home)
    work("sync", "desk")
    fleet.set_links("--link", "metered")
    desktop.shell(f"head -c {SIZE} /dev/urandom > /mnt/late; sync; echo 3 > /proc/sys/vm/drop_caches")
    work("resume", "desk")
    desktop.runs_on(work)
    home.kill()
    desktop.shell.send("cat /mnt/late > /dev/null")
    until(lambda: work("status", "desk")["waiting_for"] == ["home"], "the guest is stuck")
    assert work("resume", "desk", "--force")["state"] == "running"
    assert list(branches(work)) == ["work-1"]
    assert all("work" in stretch["holders"] for stretch in work("blocks", "desk")["ranges"])


@pytest.mark.libvirt
@pytest.mark.slow
def test_where_only_the_saved_memory_is_out_of_reach_the_newest_disk_boots(fleet, pair):
    home, work = pair
    start_libvirt(home, work)
    desktop = Desktop(home)
    desktop.shell("touch /enough; until [ -e /ended ]; do usleep 10000; done; echo late > /mnt/late; sync")
    virsh(home, "suspend", "desk")
    work("sync", "desk")
    fleet.set_links("--link", "metered")
    home("suspend", "desk")
    home.kill()
    refusal = work.refusal(4, "resume", "desk")
    assert "Only the saved memory is out of reach" in refusal and "of disk data" not in refusal
    assert "kept as branch home-1" in work.vmctl("resume", "desk", "--force").stderr
    assert Console(work, "desk")("cat /mnt/late") == "late"


def lose_store(machine):
    machine("down")
    shutil.rmtree(machine.home / "data/store")
    machine("up")


def test_a_primary_that_lost_its_store_goes_on_only_by_force_and_newer_work_becomes_a_branch(trio):
    home, work, laptop = trio
    begin(home)
    home("offline", "desk")  # so that it is not parked
    work("sync", "desk")
    work("down")
    put(home, 2)
    laptop("sync", "desk")
    laptop("down")
    put(home, 9)  # only its map gets out, to the directory
    lose_store(home)
    work("up")
    until(lambda: "home lost its store" in work("status", "desk").get("trouble", ""), "all say so")
    assert "First: vmctl resume desk --force" in work.refusal(4, "snapshot", "create", "desk", "now")
    refusal = home.refusal(4, "attach", "desk")
    assert "the last writes may be gone" in refusal and "--force" in refusal

    put(home, 3, "--force", size=MiB)
    laptop("up")
    until(lambda: branches(home) == {"home-1": ["home", "laptop", "work"]}, "all have the branch")
    assert (seen(laptop), seen(home, "desk@home-1")) == ([3, 1], [2])
    assert "trouble" not in home("status", "desk")


def test_when_a_takeovers_work_is_lost_the_history_that_it_overruled_goes_on(pair):
    home, work = pair
    begin(home)
    # In the midst of a run, so that home's automatic history does not keep what work has.
    with home.attached("desk") as disk:
        write(disk, stamped(0, SIZE, 9))
        work("sync", "desk")
        work("down")
    put(home, 2)
    home("down", "--force")
    work("up")
    put(work, 3, "--force")
    lose_store(work)
    home("up")
    until(lambda: "work lost its store" in home("status", "desk").get("trouble", ""), "home has heard")
    assert "an earlier takeover passed it over" in home.vmctl("attach", "desk", "--force").stderr
    put(home, 4, size=MiB)
    assert seen(work) == [4, 2]


def test_an_old_copy_of_the_store_is_noticed(home):
    begin(home)
    home("down")
    home.run(["cp", "-r", home.home / "data/store", home.folder / "before"])
    home("up")
    put(home, 2)
    home("down")
    shutil.rmtree(home.home / "data/store")
    (home.folder / "before").rename(home.home / "data/store")
    home("up")
    assert "lost its store" in home("status", "desk")["trouble"]
    put(home, 3, "--force", size=MiB)
    assert seen(home) == [3, 1]


def test_a_copy_of_a_vm_whose_primary_lost_its_store_comes_with_a_warning(pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    home("offline", "desk")
    lose_store(home)
    assert "may be on no machine in reach" in home.vmctl("export", "desk", home.folder / "old.raw").stderr
    assert runs_of((home.folder / "old.raw").read_bytes()) == [1]
    work("delete", "desk", "--yes")


def test_force_helps_a_primary_that_was_handed_a_vm_whose_map_is_lost(pair):
    home, work = pair
    begin(home)
    work("sync", "desk")
    work("down")
    work.run(["cp", "-r", work.home / "data/store", work.folder / "before"])
    work("up")
    put(home, 2)
    work("sync", "desk")
    home("down")
    assert work("status", "desk")["primary"] == "work"
    work("down")
    # As a power cut leaves it, if it comes between the record of the term and that of the map.
    shutil.rmtree(work.home / "data/store")
    work.run(["cp", "-r", work.folder / "before", work.home / "data/store"])
    work("up")
    put(work, 3, "--force", size=MiB)
    assert seen(work) == [3, 1]
    home("up")
    until(lambda: branches(work) == {"home-1": ["home", "work"]}, "both have the branch")
    assert seen(work, "desk@home-1") == [2]


def test_another_machine_that_lost_its_store_fetches_all_again(pair):
    home, work = pair
    begin(home)
    home("snapshot", "create", "desk", "first")
    put(home, 2)
    work("sync", "desk")
    lose_store(work)
    work("sync", "desk")
    home("down")
    put(work, 3, size=MiB)
    assert (seen(work), seen(work, "desk@first")) == ([3, 2], [1])
