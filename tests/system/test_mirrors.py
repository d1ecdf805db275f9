"""Switches that cost only what has changed, and what keeps them right."""

import json
import os
import signal
import socket
import time
import zlib

import pytest

from tests.support.browsing import BrowsingGuest
from tests.support.data import noise
from tests.support.fleet import WAN, MiB, Profile, until
from tests.support.guest import qemu_pid, start_libvirt, virsh
from tests.support.system_libvirt import start_system_libvirt
from tests.system.desktop import Desktop
from tests.system.handover import STIR_MEMORY, differences
from tests.system.instants import overwrite
from tests.system.marks import needs_root
from tests.system.stage import TARGET_STEPS, Stage

pytestmark = pytest.mark.libvirt

FAST_WAN = Profile(100e6, 20, 100)
MAKE_NOISE = "head -c 12000000 /dev/urandom > /tmp/noise"


def mirror_of(machine):
    return next(machine.home.glob("data/memory/*.mirror"), None)


def await_round(source, target):
    last = source.replica("desk", target).get("warm_memory_time")
    until(lambda: source.replica("desk", target).get("warm_memory_time", last) != last, "a round has gone ahead", 90)


def compare_at_handover(stage):
    moving = stage.switch_until(stage.target, TARGET_STEPS.index("asking") + 1)
    with stage.source.frozen():
        found = differences(*stage.machines, lambda line: stage.source.run(["sh", "-c", line]).stdout)
    stage.go_on(stage.target)
    assert found == ["", ""]
    said = moving.communicate()[1]
    assert stage.settle(moving)
    return said


@pytest.mark.slow
def test_both_sides_have_the_same_memory_at_the_handover(fleet):
    stage = Stage(fleet, devices="<video><model type='vga'/></video>")
    stage.link.shape(FAST_WAN)
    stage.desktop.shell(STIR_MEMORY)
    for _ in range(3):
        assert "slower way" not in compare_at_handover(stage)
    await_round(stage.source, stage.target)
    assert "slower way" not in compare_at_handover(stage)

    # One that has rotted while its agent was down is mended like any that is out of date.
    stage.target("down")
    overwrite(mirror_of(stage.target), 30 * MiB, noise(MiB))
    stage.target("up")
    assert stage.settle(stage.target.begin("resume", "desk"))
    assert "slower way" not in compare_at_handover(stage)

    stage.target("config", "set", "memory_cache", "100M")
    until(lambda: not mirror_of(stage.target), "the mirror has gone")
    compare_at_handover(stage)
    assert "more slowly than it could" in stage.source.vmctl("doctor", "--json", status=None).stdout
    stage.desktop.finish(stage.source)


def test_a_mirror_that_rots_under_its_agent_never_reaches_the_guest(pair):
    home, work = pair
    start_libvirt(*pair)
    for machine in pair:
        machine("config", "set", "warm_memory", "false")
    desktop = Desktop(home)
    digest = desktop.shell(f"{MAKE_NOISE}; md5sum /tmp/noise")
    work("resume", "desk")
    desktop.runs_on(work)
    overwrite(mirror_of(home), MiB, noise(190 * MiB))
    assert "is damaged, so the move begins again" in home.vmctl("resume", "desk").stderr
    desktop.runs_on(home)
    assert desktop.shell("md5sum /tmp/noise") == digest
    assert "slower way" not in work.vmctl("resume", "desk").stderr
    desktop.runs_on(work)
    desktop.finish(work)

    home("delete", "desk", "--yes")
    until(lambda: not mirror_of(home) and not mirror_of(work), "the guest's secrets have gone with it")


@pytest.mark.slow
def test_two_peers_get_one_round_and_each_is_ready_after_a_restart(fleet, trio):
    home, work, laptop = trio
    start_libvirt(*trio)
    home("config", "set", "max_lag", "2s")
    desktop = Desktop(home)
    desktop.shell(MAKE_NOISE)
    for _ in range(2):
        await_round(home, work)
    assert "warm_memory_time" in home.replica("desk", laptop)
    for source, target in [(home, work), (work, laptop)]:
        target("down")
        target("up")
        before = source.peer(target)["sent_bytes"]
        target("resume", "desk")
        assert source.peer(target)["sent_bytes"] - before < 3 * MiB
        desktop.runs_on(target)
    desktop.finish(laptop)


@pytest.mark.slow
@needs_root("the system libvirt")
def test_memory_that_the_agent_may_not_read_goes_ahead_too(fleet, pair):
    home, work = pair
    start_system_libvirt(home)
    start_libvirt(work)
    home("config", "set", "max_lag", "2s")
    desktop = Desktop(home)
    digest = desktop.shell(f"{MAKE_NOISE}; md5sum /tmp/noise")
    for _ in range(2):
        await_round(home, work)
        assert virsh(home, "domstate", "desk") == "running"
    assert "brief migration" in home.vmctl("doctor", "--json", status=None).stdout
    before = home.peer(work)["sent_bytes"]
    work("resume", "desk")
    assert home.peer(work)["sent_bytes"] - before < 3 * MiB
    desktop.runs_on(work)
    assert desktop.shell("md5sum /tmp/noise") == digest
    desktop.finish(work)


@pytest.mark.slow
def test_progress_knows_early_how_much_will_cross(fleet, pair):
    home, work = pair
    start_libvirt(*pair)
    home("config", "set", "warm_memory", "false")
    desktop = Desktop(home, {"cached": noise(40 * MiB)})
    desktop.shell("cat /mnt/cached > /dev/null")
    work("sync", "desk")
    # No total is known until QEMU has given out each page once, which on a busy processor takes some seconds.
    link = fleet.separate([home], [work], Profile(15e6, WAN.round_trip_ms, WAN.queue_ms))
    fleet.set_links("--link", "wan")
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(work.home / "run/control"))
        control.sendall(json.dumps({"version": 1, "command": "resume", "arguments": {"vm": "desk"}}).encode() + b"\n")
        seen = []
        for message in map(json.loads, control.makefile()):
            if "progress" not in message:
                if "notice" not in message:
                    break
            elif message["progress"]["label"] == "moving memory":
                seen.append(message["progress"])
    assert "result" in message
    crossed = link.sent(0)
    middle = [each for each in seen if crossed / 4 < each["done"] < crossed * 3 / 4]
    assert middle and all(0.5 < (each["total"] - each["done"]) / (crossed - each["done"]) < 2 for each in middle)


@pytest.mark.long
@needs_root("the browsing guest")
def test_a_desktops_screen_arrives_whole_and_hardly_crosses(fleet, pair):
    home, work = pair
    start_libvirt(*pair)
    guest = BrowsingGuest(fleet)
    home("import", "desk", "--xml", guest.xml)
    home("resume", "desk")
    guest.await_windows(home)

    def screen(machine):
        virsh(machine, "screenshot", "desk", "screen")
        return (machine.folder / "screen").read_bytes()

    virsh(home, "suspend", "desk")
    picture = screen(home)
    for machine in (work, home):
        machine("resume", "desk")
        machine("sync", "desk")
    link = fleet.separate([home], [work], WAN)
    work("resume", "desk")
    assert link.sent(0) < 40_000 < len(zlib.compress(picture))
    assert screen(work) == picture


@pytest.mark.long
@pytest.mark.parametrize("memory_cache", ["12G", "0"])
def test_a_guest_goes_on_where_it_was_if_the_targets_qemu_stops_reading(fleet, pair, memory_cache):
    home, work = pair
    start_libvirt(*pair)
    for machine in pair:
        machine("config", "set", "warm_memory", "false")
        machine("config", "set", "memory_cache", memory_cache)
    desktop = Desktop(home)
    desktop.shell(MAKE_NOISE)
    link = fleet.separate([home], [work], WAN)
    moving = work.begin("resume", "desk")
    until(lambda: link.sent(0) > 6 * MiB, "the guest is on its way", 60)
    os.kill(qemu_pid(work), signal.SIGSTOP)
    query = ("qemu-monitor-command", "desk", '{"execute": "query-migrate"}')
    until(lambda: '"active"' not in virsh(home, *query) or time.sleep(1), "the source has given up", 240)
    assert moving.poll() is None
    assert "stopped taking" in moving.communicate(timeout=120)[1]
    desktop.runs_on(home)
    link.shape(FAST_WAN)
    work("resume", "desk")
    desktop.runs_on(work)
    desktop.finish(work)


@pytest.mark.long
def test_a_peer_that_always_refuses_brings_on_no_rounds_for_the_others(fleet):
    home, work, laptop = machines = [fleet.stranger(name) for name in ("home", "work", "laptop")]
    home.env["VMROAM_LOG"] = "debug"
    for machine in machines:
        machine.enter(home)
    start_libvirt(*machines)
    laptop("config", "set", "warm_memory", "false")
    Desktop(home)

    def rounds_after_refusals(count):
        until(lambda: home.log().count("no warm memory for laptop") >= count, "the laptop has been asked", 120)
        return home.log().count(": warm memory for work")

    assert rounds_after_refusals(2) == rounds_after_refusals(3) > 0
