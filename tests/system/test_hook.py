"""Our VMs as virsh and virt-manager see them."""

import re
import subprocess

import pytest

from tests.support.fleet import until
from tests.support.guest import Console, domain_xml, import_guest, make_disk, overlay, start_libvirt, virsh
from tests.support.system_libvirt import start_system_libvirt
from tests.system.desktop import Desktop
from tests.system.hosts import MOUNT_VARIABLES, TPM, VARIABLE
from tests.system.marks import needs_root

pytestmark = pytest.mark.libvirt


def with_hook(fleet):
    hooks = fleet.make_folder("etc") / "libvirt/hooks/qemu.d"
    hooks.mkdir(parents=True)
    (hooks / "vmroam").symlink_to(fleet.programs / "vmroam-qemu-hook")
    return overlay((fleet.folder / "etc/libvirt", "/etc/libvirt"))


def listed_name(machine):
    found = re.search("run=.([^\"']+)", virsh(machine, "dumpxml", "desk", "--inactive", status=None))
    return found and found[1]


def test_with_the_hook_virsh_start_takes_the_vm_over_or_says_why_not(fleet, pair):
    home, work = pair
    hook = with_hook(fleet)
    start_libvirt(home, work, wrapper=hook)
    desktop = Desktop(home)
    first = until(lambda: listed_name(work), "work's libvirt lists it")
    assert "running on home" in virsh(work, "start", "desk", status=1)
    home("suspend", "desk")
    assert "vmctl resume desk" in virsh(work, "start", "desk", status=1)
    home("resume", "desk")
    desktop.runs_on(home)
    desktop.shell("echo from home > /mnt/note")
    home("stop", "desk")

    virsh(work, "start", "desk")
    assert Console(work)("cat /mnt/note") == "from home"
    assert (home("status", "desk")["primary"], home("status", "desk")["state"]) == ("work", "running")

    # One that is not adopted, as under qemu:///system, can never be restored.
    virsh(work, "save", "desk", work.folder / "desk.save")
    until(lambda: home("status", "desk")["state"] == "stopped" and listed_name(work) != first, "that run is over")
    assert "managedsave-remove" in virsh(work, "restore", work.folder / "desk.save", status=1)
    home("delete", "desk", "--yes")
    until(lambda: not any(virsh(machine, "list", "--all", "--name") for machine in pair), "libvirt has forgotten it")


def test_without_the_hook_virsh_start_never_makes_a_second_writer(pair):
    home, work = pair
    start_libvirt(home, work)
    desktop = Desktop(home)
    until(lambda: listed_name(work), "work's libvirt lists it")
    assert "export" in virsh(work, "start", "desk", status=1)
    desktop.runs_on(home)

    virsh(home, "managedsave", "desk")
    until(lambda: work("status", "desk")["state"] == "suspended", "the agent has adopted the save")
    assert "export" in virsh(home, "start", "desk", status=1)
    work("resume", "desk")
    desktop.runs_on(work)
    desktop.finish(work)


def test_the_hook_leaves_others_alone_and_outlasts_a_hung_agent(fleet, home):
    start_libvirt(home, wrapper=with_hook(fleet))
    import_guest(home, {})
    until(lambda: listed_name(home), "libvirt lists it")
    ours = virsh(home, "dumpxml", "desk")
    hook = fleet.programs / "vmroam-qemu-hook"
    with home.frozen():
        virsh(home, "create", "--paused", fleet.file("other.xml", domain_xml(fleet, make_disk(fleet, {}))))
        for operation in "reconnect migrate restore start started stopped release".split():
            assert home.run([hook, "desk", operation, "begin", "-"], stdin=ours).stdout == ""
        home.run([hook, "desk", "prepare", "begin", "-"], stdin="not XML at all")
        assert "does not answer" in virsh(home, "start", "desk", status=1)
    until(lambda: home("status", "desk")["state"] == "stopped", "no run is left over")
    home("down")
    assert "vmctl up" in virsh(home, "start", "desk", status=1)


@needs_root("a system libvirt")
def test_a_guest_runs_as_another_user_under_the_system_libvirt(fleet, pair):
    home, work = pair
    qemu_user = start_system_libvirt(home)
    start_libvirt(work)
    desktop = Desktop(home, uefi=True, devices=TPM, memory_mib=256)
    desktop.shell(rf"{MOUNT_VARIABLES}; printf '\7\0\0\0kept' > {VARIABLE}")

    socket = re.search("socket='([^']+)'", virsh(home, "dumpxml", "desk"))[1]
    for user, allowed in [(qemu_user, True), (qemu_user + 1, False)]:
        listing = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", "nbdinfo", "--list"]
        result = subprocess.run([*listing, f"nbd+unix:///?socket={socket}"], capture_output=True, text=True)
        assert (result.returncode == 0) == allowed and "desk" not in result.stdout

    home.kill()
    home("up")
    for machine in (work, home):
        machine("resume", "desk")
        desktop.runs_on(machine)
    work("resume", "desk", "--cold")
    assert Console(work)(f"{MOUNT_VARIABLES}; tail -c 4 {VARIABLE}") == "kept"
    home("down")
