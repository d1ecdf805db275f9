"""Moving a guest with its memory."""

import signal
import time

import pytest

from tests.support.data import noise
from tests.support.fleet import WAN, MiB, Profile, until
from tests.support.guest import GUEST_AGENT_CHANNEL, START_GUEST_AGENT, Console, guest_agent_files, start_libvirt, virsh
from tests.system.desktop import BUSY_GAP_US, Desktop
from tests.system.hosts import MOUNT_VARIABLES, TPM, VARIABLE, tpm_boots

pytestmark = pytest.mark.libvirt


@pytest.fixture
def hosts(pair):
    start_libvirt(*pair)
    return pair


@pytest.mark.long
def test_twenty_switches_round_three_machines_lose_no_count(fleet, trio):
    start_libvirt(*trio)
    trio[2]("peer", "set", "home", "--link", "metered")
    trio[2]("peer", "set", "work", "--link", "metered")
    desktop = Desktop(trio[0], {"unread": noise(16 * MiB)}, count_gap_us=BUSY_GAP_US)
    for switch in range(1, 21):
        here = trio[switch % 3]
        assert here("resume", "desk")["state"] == "running"
        assert [(m("status", "desk")["primary"], m("status", "desk")["state"]) for m in trio] == [
            (here.name, "running")
        ] * 3
        desktop.runs_on(here)
    until(lambda: [virsh(m, "list", "--name") for m in trio] == ["", "", "desk"], "only one guest exists")
    assert here("status", "desk")["missing_bytes"] >= 16 * MiB
    desktop.finish(here)


@pytest.mark.slow
def test_warm_memory_and_the_way_back_cost_few_bytes(fleet, hosts):
    home, work = hosts
    desktop = Desktop(home, {"cached": noise(24 * MiB)})
    desktop.shell("cat /mnt/cached > /dev/null")
    work("sync", "desk")
    link = fleet.separate([home], [work], Profile(100e6, 20, 100))
    home("config", "set", "max_lag", "2s")
    until(lambda: "warm_memory_time" in home.replica("desk", work), "the memory has gone ahead", 90)
    for side, machine in enumerate([work, home]):
        before = link.sent(side)
        assert "paused while it moves" not in machine.vmctl("resume", "desk").stderr
        assert link.sent(side) - before < 6 * MiB
        desktop.runs_on(machine)

    for machine in hosts:
        machine("config", "set", "memory_cache", "1M")
        machine("config", "set", "warm_memory", "off")
    before = link.sent(0)
    work("resume", "desk")
    assert 8 * MiB < link.sent(0) - before < 40 * MiB  # what is on the disk still does not cross
    assert (work.home / "data/memory/pages").stat().st_size <= MiB
    desktop.runs_on(work)
    desktop.finish(work)


@pytest.mark.slow
def test_memory_that_qemu_shares_goes_ahead_and_moves_too(fleet, hosts):
    """As all guests' does where one process may not read another."""
    home, work = hosts
    desktop = Desktop(home, more="<memoryBacking><source type='memfd'/><access mode='shared'/></memoryBacking>")
    until(lambda: "warm_memory_time" in home.replica("desk", work), "the memory has gone ahead", 90)
    assert "paused while it moves" not in work.vmctl("resume", "desk").stderr
    desktop.runs_on(work)
    desktop.finish(work)


def test_ctrl_c_leaves_the_guest_running_where_it_was(fleet, hosts):
    home, work = hosts
    home("config", "set", "warm_memory", "false")
    desktop = Desktop(home)
    work("sync", "desk")
    link = fleet.separate([home], [work], WAN)
    moving = work.begin("resume", "desk")
    until(lambda: link.sent(0) > 2 * MiB, "memory is crossing", 60)
    assert home("status", "desk")["state"] == "moving"
    moving.send_signal(signal.SIGINT)
    until(
        lambda: work("status", "desk")["state"] == "running" and not virsh(work, "list", "--name"), "it is called off"
    )
    assert work("status", "desk")["primary"] == "home"
    desktop.runs_on(home)
    desktop.finish(home)


@pytest.mark.slow
def test_a_guest_that_outruns_the_link_is_throttled_and_still_arrives(fleet, hosts):
    home, work = hosts
    desktop = Desktop(home)
    work("resume", "desk")
    desktop.runs_on(work)
    fleet.separate([home], [work], WAN)
    desktop.shell(
        "(until [ -e /enough ]; do dd if=/dev/urandom of=/tmp/churn bs=1M count=6 conv=notrunc 2>&-; done) & true"
    )
    desktop.shell('until [ "$(stat -c %s /tmp/churn)" = 6291456 ]; do usleep 20000; done')
    assert "faster than the link carries it" in home.vmctl("resume", "desk").stderr
    desktop.runs_on(home)
    desktop.finish(home)


def test_a_paused_guest_stays_paused_and_a_moved_one_renews_its_link_and_clock(hosts):
    home, work = hosts
    card = "<interface type='bridge'><source bridge='nowhere0'/><model type='virtio'/></interface>"
    desktop = Desktop(home, guest_agent_files(), devices=card + GUEST_AGENT_CHANNEL)
    desktop.shell(f"ip link set eth0 up; {START_GUEST_AGENT}; date -s 2001-01-01")
    until(
        lambda: "return" in virsh(home, "qemu-agent-command", "desk", '{"execute": "guest-ping"}', status=None),
        "qemu-ga answers",
    )
    drops = "cat /sys/class/net/eth0/carrier_down_count"
    before = int(desktop.shell(drops))

    assert "clock was not set" not in work.vmctl("resume", "desk").stderr
    desktop.runs_on(work)
    until(lambda: abs(int(desktop.shell("date +%s")) - time.time()) < 60, "its clock is right")
    until(
        lambda: desktop.shell(f"{drops} /sys/class/net/eth0/carrier").split() == [str(before + 1), "1"],
        "the link is back",
    )

    virsh(work, "suspend", "desk")
    assert home("resume", "desk")["state"] == "paused"
    home("suspend", "desk")
    assert work("resume", "desk")["state"] == "paused"
    assert work("resume", "desk")["state"] == "running"
    desktop.runs_on(work)


def test_a_guest_agent_that_never_answers_holds_up_no_move(hosts):
    home, work = hosts
    desktop = Desktop(home, guest_agent_files(), devices=GUEST_AGENT_CHANNEL)
    desktop.shell(f"{START_GUEST_AGENT}; rm /sbin/hwclock")
    desktop.shell(r"printf '#!/bin/sh\ntouch /asked; sleep 9999' > /sbin/hwclock; chmod +x /sbin/hwclock")
    until(lambda: "state='connected'" in virsh(home, "dumpxml", "desk"), "qemu-ga is there")
    work("resume", "desk")
    desktop.runs_on(work)
    desktop.shell("until [ -e /asked ]; do usleep 20000; done")
    home("resume", "desk")
    desktop.runs_on(home)


def test_a_suspended_guest_resumes_with_its_first_machine_off(hosts):
    home, work = hosts
    desktop = Desktop(home)
    work("suspend", "desk")
    assert home("status", "desk")["state"] == work("status", "desk")["state"] == "suspended"
    assert virsh(home, "list", "--name") == ""
    work("sync", "desk")
    home("down")

    assert "saved memory" in work.refusal(1, "attach", "desk")
    assert "suspended" in work.refusal(1, "stop", "desk")
    assert "clock was not set" in work.vmctl("resume", "desk").stderr
    desktop.runs_on(work)
    desktop.finish(work)
    assert "nothing to suspend" in work.refusal(1, "suspend", "desk")


@pytest.mark.parametrize("way", ["attach", "cold"])
def test_memory_is_never_restored_once_it_has_been_given_up(hosts, way):
    home, work = hosts
    desktop = Desktop(home)
    home("suspend", "desk")
    if way == "attach":
        with work.attached("desk", "--yes") as disk:
            disk.pwrite(b"x" * 512, 0)
        work("detach", "desk")
        assert home("status", "desk")["state"] == "stopped"
    home("resume", "desk", *["--cold"] * (way == "cold"))
    desktop.shell = Console(home)
    assert desktop.who() != desktop.identity


def test_uefi_variables_and_the_tpm_travel(hosts):
    home, work = hosts
    desktop = Desktop(home, uefi=True, devices=TPM, memory_mib=256)
    desktop.shell(rf"{MOUNT_VARIABLES}; printf '\7\0\0\0home' > {VARIABLE}")
    boots = tpm_boots(desktop.shell)

    work("resume", "desk")
    desktop.runs_on(work)
    assert tpm_boots(desktop.shell) == boots
    desktop.shell(rf"printf '\7\0\0\0work' > {VARIABLE.replace('Test', 'More')}")

    home("resume", "desk", "--cold")
    shell = Console(home)
    assert shell(f"{MOUNT_VARIABLES}; tail -q -c 4 {VARIABLE} {VARIABLE.replace('Test', 'More')}") == "homework"
    assert tpm_boots(shell) == boots + 1
