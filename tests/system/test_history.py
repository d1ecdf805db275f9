import pytest

from tests.support.data import noise, write
from tests.support.fleet import MiB, until
from tests.support.guest import GUEST_AGENT_CHANNEL, START_GUEST_AGENT, guest_agent_files, start_libvirt, virsh
from tests.system.desktop import Desktop
from tests.system.instants import SIZE, begin, put, seen


def snapshots(machine):
    return {snapshot["name"]: snapshot["holders"] for snapshot in machine("snapshot", "list", "desk")["snapshots"]}


def test_a_snapshot_is_restored_from_any_machine_and_that_can_be_undone(pair):
    home, work = pair
    begin(home)
    work("snapshot", "create", "desk", "monday")
    assert "already" in home.refusal(1, "snapshot", "create", "desk", "monday")
    with home.attached("desk") as disk:
        disk.zero(MiB, 0)
        assert "client is connected" in work.refusal(3, "snapshot", "restore", "desk", "monday")
    assert "Did you mean 'monday'" in work.refusal(1, "snapshot", "restore", "desk", "mondy")

    undo = work("snapshot", "restore", "desk", "monday")["undo"]
    assert seen(home) == seen(work) == [1]
    put(home, 2, start=MiB, size=MiB)
    assert seen(work) == [1, 2]
    home("snapshot", "restore", "desk", undo)
    for machine in pair:
        machine.kill()
        machine("up")
    assert (seen(work), seen(work, "desk@monday")) == ([0, 1], [1])


def test_snapshots_replicate_and_count_as_data_that_a_peer_lacks(fleet, pair):
    home, work = pair
    work("down")
    begin(home)
    home("snapshot", "create", "desk", "first")
    put(home, 2)
    home("peer", "set", "work", "--link", "metered")
    work("up")
    until(lambda: work("status", "desk")["missing_bytes"] == 2 * SIZE, "work knows what it lacks")
    assert home("status", "desk")["only_here_bytes"] == home.replica("desk", work)["behind_bytes"] == 2 * SIZE
    work("sync", "desk")
    assert snapshots(home) == {"first": ["home", "work"]} and home("status")["safe_to_power_off"]
    home.kill()
    assert (seen(work), seen(work, "desk@first")) == ([2], [1])


def test_a_clone_shares_its_blocks_and_goes_its_own_way(fleet, pair):
    home, work = pair
    home("import", "desk", fleet.file("disk.raw", noise(16 * MiB)))
    work("sync", "desk")
    put(home, 1)
    work("sync", "desk")
    before = home.store_bytes(), work.peer(home)["received_bytes"]
    home("clone", "desk", "copy")
    work("sync", "copy")
    assert home.store_bytes() - before[0] < 2 * MiB  # the log may zero 1 MiB ahead
    assert work.peer(home)["received_bytes"] - before[1] < MiB / 8
    put(work, 2, vm="copy", size=MiB)
    assert seen(home) == [1]
    home("delete", "desk", "--yes")
    assert seen(home, "copy") == [2, 1]
    assert "already" in home.refusal(1, "clone", "copy", "copy")


def test_automatic_checkpoints_can_be_read_and_restored(home):
    begin(home)
    put(home, 2)
    names = until(
        lambda: [c["name"] for c in home("snapshot", "list", "desk")["automatic"]][-3:-1][1:], "there are some"
    )
    assert seen(home, f"desk@{names[0]}") == [1]
    home("snapshot", "restore", "desk", names[0])
    assert seen(home) == [1]


def test_history_is_bounded_and_deleting_gives_space_back(home):
    home("config", "set", "history_space", "128M")
    home("create", "desk", "--size", "48M")
    for round in range(7):
        with home.attached("desk") as disk:
            write(disk, noise(16 * MiB, round) * 3)
        home("detach", "desk")
        if round == 0:
            home("snapshot", "create", "desk", "first")
    until(lambda: home.store_bytes() < (48 + 48 + 128) * MiB, "history is within its bound")
    until(lambda: len(home("snapshot", "list", "desk")["automatic"]) == 4, "three are left, and the empty disk's")
    for name in ["first", *(c["name"] for c in home("snapshot", "list", "desk")["automatic"])]:
        home("snapshot", "delete", "desk", name)
    until(lambda: home.store_bytes() < 48 * 1.3 * MiB, "their space is free")


def test_the_state_from_before_a_mass_change_stays_while_there_is_room(home):
    size = 144 * MiB
    home("create", "desk", "--size", size)
    put(home, 1)

    def rewrite(block):
        with home.attached("desk") as disk:
            write(disk, block * (size // MiB))
        home("detach", "desk")

    def automatic():
        return [each["name"] for each in home("snapshot", "list", "desk")["automatic"]]

    rewrite(noise(MiB))
    good = until(lambda: automatic()[2:], "it has a checkpoint")[0]
    for round in range(1, 6):
        rewrite(noise(MiB, round))
    until(lambda: len(automatic()) < 8, "some have gone, and those are from after the accident")
    with home.attached(f"desk@{good}", "--read-only") as disk:
        assert disk.pread(MiB, size - MiB) == noise(MiB)
    home("config", "set", "history_space", "16M")
    until(lambda: good not in automatic(), "the setting bounds it")


def test_a_deleted_vm_can_be_had_back_on_any_machine_with_its_snapshots(pair):
    home, work = pair
    begin(home)
    home("snapshot", "create", "desk", "first")
    put(home, 2)
    work("sync", "desk")
    assert "vmctl undelete desk" in home.vmctl("delete", "desk", "--yes").stdout
    home("create", "desk", "--size", "1M")
    for machine in pair:
        machine.kill()
        machine("up")
    assert [vm["name"] for vm in work("list")["deleted"]] == ["desk"]
    assert "--as NAME" in work.refusal(1, "undelete", "desk")
    before = home.peer(work)["received_bytes"]
    work("undelete", "desk", "--as", "back")
    home("sync", "back")
    assert home.peer(work)["received_bytes"] - before < MiB / 8
    assert (seen(home, "back"), seen(home, "back@first")) == ([2], [1])


@pytest.mark.parametrize("at_first", [(), ("--now",)], ids=["later", "at once"])
def test_delete_now_frees_the_space_on_every_machine(fleet, pair, at_first):
    home, work = pair
    home("import", "desk", fleet.file("disk.raw", noise(16 * MiB)))
    work("sync", "desk")
    home("delete", "desk", "--yes", *at_first)
    if not at_first:
        work("delete", "desk", "--yes", "--now")
    assert "other than with --now" in home.refusal(1, "undelete", "desk")
    until(lambda: max(machine.store_bytes() for machine in pair) < 4 * MiB, "the space is free")


def test_a_disk_grows_and_never_shrinks(pair):
    home, work = pair
    begin(home)
    with home.attached("desk"):
        assert "client is connected" in work.refusal(3, "set", "desk", "--size", "1G")
    work("set", "desk", "--size", "1G")
    assert "can only grow" in home.refusal(1, "set", "desk", "--size", "1M")
    assert "16 TiB" in home.refusal(1, "set", "desk", "--size", "17T")
    with work.attached("desk") as disk:
        assert (disk.get_size(), disk.pread(512, 1024 * MiB - 512)) == (1024 * MiB, bytes(512))
    assert seen(work) == [1]


@pytest.mark.parametrize("has_agent", [True, False])
@pytest.mark.libvirt
def test_a_running_guest_is_snapshotted_and_quiesced_if_it_has_an_agent(pair, has_agent):
    home, work = pair
    start_libvirt(home)
    desktop = Desktop(home, guest_agent_files() if has_agent else {}, devices=GUEST_AGENT_CHANNEL)
    if has_agent:
        desktop.shell(START_GUEST_AGENT)
        ping = ("qemu-agent-command", "desk", '{"execute": "guest-ping"}')
        until(lambda: "return" in virsh(home, *ping, status=None), "qemu-ga answers")
    assert ("power cut" in home.vmctl("snapshot", "create", "desk", "live").stderr) != has_agent
    desktop.runs_on(home)
    work("export", "desk@live", "live.raw")
    assert ("needs_recovery" in work.run(["dumpe2fs", "-h", "live.raw"]).stdout) != has_agent


@pytest.mark.long
@pytest.mark.libvirt
def test_a_snapshot_does_not_wait_for_ever_for_a_freeze_and_undoes_one_that_comes_late(pair):
    home, _ = pair
    start_libvirt(home)
    desktop = Desktop(home, guest_agent_files(), devices=GUEST_AGENT_CHANNEL)
    hook = r"#!/bin/sh\nuntil [ -e /go ]; do usleep 50000; done; touch /$1"
    desktop.shell(f"printf '{hook}' > /hook; chmod +x /hook")
    desktop.shell(f"{START_GUEST_AGENT} -F/hook")
    until(lambda: "state='connected'" in virsh(home, "dumpxml", "desk"), "qemu-ga is there")
    assert "power cut" in home.begin("snapshot", "create", "desk", "live").communicate(timeout=120)[1]
    desktop.shell("touch /go")
    until(lambda: {"freeze", "thaw"} <= set(desktop.shell("ls -1 /").split()), "the guest has frozen and thawed", 90)
    desktop.runs_on(home)
