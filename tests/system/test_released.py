"""This version beside a release, whose build folder `VMROAM_RELEASE` names."""

import os

import pytest

from tests.support.data import noise
from tests.support.fleet import ROOT, WAN, MiB, until
from tests.support.guest import start_libvirt
from tests.support.vaults import in_folder
from tests.system.desktop import Desktop
from tests.system.instants import begin, put, seen

pytestmark = pytest.mark.released


@pytest.fixture
def release(fleet):
    return fleet.install(ROOT / os.environ["VMROAM_RELEASE"], "release")


@pytest.fixture(params=["home", "work"], ids=lambda name: f"{name} is older")
def mixed(request, fleet, release):
    """Home runs the directory."""
    home, work = fleet.stranger("home"), fleet.stranger("work")
    for machine in (home, work):
        if machine.name == request.param:
            machine.programs = release
        machine.enter(home)
    return home, work


def test_the_doctor_names_the_older_machine(mixed, release):
    (newer,) = [machine for machine in mixed if machine.programs != release]
    until(lambda: "Upgrade the older of the two" in newer.vmctl("doctor", status=None).stdout, "it has heard")


def test_the_older_machine_gets_new_disks_and_keeps_the_old_name(mixed, release):
    older, newer = sorted(mixed, key=lambda machine: machine.programs != release)
    older("create", "desk", "--size", "1G")
    newer("set", "desk", "--memory", "1G")
    newer("disk", "add", "desk", "--size", "2G")
    assert f"old name on {older.name}" in newer.vmctl("rename", "desk", "office").stderr
    assert older("attach", "desk", "--disk", "vdb")["size_bytes"] == 2048 * MiB
    assert newer("status", "office")["primary"] == older.name


def test_a_vault_backs_up_the_older_machine_and_takes_no_vm_from_it(fleet, mixed, release):
    older, newer = sorted(mixed, key=lambda machine: machine.programs != release)
    in_folder(fleet).add(newer)
    begin(older)
    newer("sync", "desk", "--to", "safe")
    put(newer, 2)
    older("down")
    assert f"{older.name} has not heard of the vault yet, or needs a newer vmroam" in newer.vmctl("down").stderr
    older("up")
    assert "out of reach" in older.refusal(4, "attach", "desk")
    newer("up")
    put(older, 3)
    assert seen(newer) == [3] and newer("branch", "list", "desk")["branches"] == []


def test_disks_snapshots_and_clones_go_both_ways(fleet, mixed):
    home, work = mixed
    fleet.separate([home], [work], WAN)
    begin(home)
    for stamp, (here, there) in enumerate([(work, home), (home, work)], 2):
        there("snapshot", "create", "desk", f"before{stamp}")
        put(here, stamp)
        here("clone", f"desk@before{stamp}", f"copy{stamp}")
        there("sync", "desk")
        there("sync", f"copy{stamp}")
        here("down")
        assert [seen(there, point) for point in ("desk", f"desk@before{stamp}", f"copy{stamp}")] == [
            [stamp],
            [stamp - 1],
            [stamp - 1],
        ]
        here("up")
    work("snapshot", "restore", "desk", "before2", "--yes")
    assert seen(home) == [1]


def test_a_takeover_leaves_a_branch_on_both(mixed):
    home, work = mixed
    begin(home)
    work("sync", "desk")
    work("down")
    put(home, 2)
    home("down", "--force")
    work("up")
    put(work, 3, "--force", size=MiB)
    home("up")
    until(
        lambda: [b["holders"] for b in work("branch", "list", "desk")["branches"]] == [["home", "work"]], "both have it"
    )
    for machine in mixed:
        assert (seen(machine), seen(machine, "desk@home-1")) == ([3, 1], [2])


def test_a_guest_moves_both_ways_live_and_suspended_and_outlasts_the_upgrade(fleet, mixed):
    home, work = mixed
    start_libvirt(home, work)
    desktop = Desktop(home, {"cached": noise(8 * MiB)})
    home("config", "set", "max_lag", "2s")
    until(lambda: "warm_memory_time" in home.replica("desk", work), "the memory has gone ahead", 90)
    for suspended in (False, True):
        for machine in (work, home):
            if suspended:
                machine("suspend", "desk")
            machine("resume", "desk")
            desktop.runs_on(machine)
    for machine in mixed:
        machine.kill()
        machine.programs = fleet.programs
        machine("up")
    desktop.runs_on(home)
    work("resume", "desk")
    desktop.runs_on(work)
    desktop.finish(work)


def fields(value, path=""):
    if isinstance(value, dict):
        return {field for key, inner in value.items() for field in fields(inner, f"{path}.{key}")}
    if isinstance(value, list):
        return {field for inner in value for field in fields(inner, f"{path}[]")}
    return {path}


QUESTIONS = ["status", "status desk", "peers", "blocks desk", "snapshot list desk", "verify desk", "config get max_lag"]


def test_its_vmctl_drives_this_agent_and_finds_every_field(fleet, release):
    home, work = fleet.stranger("home"), fleet.stranger("work")
    for machine in (home, work):
        machine.programs = release
        machine.enter(home)
    begin(home)
    home("snapshot", "create", "desk", "first")

    def answers():
        home("sync", "desk")
        until(lambda: home("status")["directory"]["reachable"] and home.peer(work)["reachable"], "it has met all")
        return {field for question in QUESTIONS for field in fields(home(*question.split()), question)}

    before = answers()
    home.kill()
    home.programs = fleet.programs
    home("up")
    assert before - answers() == set()
    home.programs = release
    assert before - answers() == set()
    put(home, 2)
    assert seen(work) == [2]
