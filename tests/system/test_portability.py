"""What stops people moving a VM, and what they are told."""

import re
import shutil
from pathlib import Path

import pytest

from tests.support.fleet import until
from tests.support.guest import Console, domain_xml, import_guest, make_disk, overlay, start_libvirt, virsh
from tests.system.desktop import Desktop

pytestmark = pytest.mark.libvirt

QEMU = "/usr/bin/qemu-system-x86_64"


def odd_qemu(fleet, script):
    """A libvirt wrapper under which QEMU's arguments first pass through a line of bash."""
    real = shutil.copy(QEMU, fleet.folder / "real-qemu")
    folders = "-L /usr/share/qemu -L /usr/share/seabios -L /usr/lib/ipxe/qemu"
    modules = "export QEMU_MODULE_DIR=/usr/lib/x86_64-linux-gnu/qemu"
    wrapper = fleet.file("qemu", f'#!/bin/bash\n{script}\n{modules}\nexec -a {QEMU} {real} {folders} "$@"\n')
    wrapper.chmod(0o755)
    return overlay((wrapper, QEMU))


def edit(machine, script, status=0):
    machine.env["EDITOR"] = f"sed -i -E '{script}'"
    return machine.vmctl("edit", "desk", status=status)


def definition(machine):
    machine.env["EDITOR"] = "cat"
    return machine.vmctl("edit", "desk").stdout


def refuses_and_leaves_it_running(desktop, source, target, cause):
    error = target.refusal(1, "resume", "desk")
    assert cause in error and "resume desk --cold" in error
    until(lambda: source("status", "desk")["state"] == "running", "it is called off")
    assert '"completed"' not in virsh(source, "qemu-monitor-command", "desk", '{"execute": "query-migrate"}')
    desktop.runs_on(source)


def test_a_cpu_feature_that_the_target_lacks_is_named_and_the_memory_kept(fleet, pair):
    home, work = pair
    start_libvirt(home)
    lacks_popcnt = 'for a; do shift; [[ $last == -cpu ]] && a+=,popcnt=off; last=$a; set -- "$@" "$a"; done'
    start_libvirt(work, wrapper=odd_qemu(fleet, lacks_popcnt))
    desktop = Desktop(home, more="<cpu mode='host-passthrough'/>")
    running = virsh(home, "dumpxml", "desk")
    assert "<cpu mode='custom'" in running and re.search("machine='pc-i440fx-[0-9.]+'", running)
    assert re.search("machine='pc-i440fx-[0-9.]+'", definition(work))
    refuses_and_leaves_it_running(desktop, home, work, "popcnt")

    home("suspend", "desk")
    assert "popcnt" in work.refusal(1, "resume", "desk")
    assert work("status", "desk")["state"] == "suspended"
    home("resume", "desk")
    desktop.runs_on(home)
    work("resume", "desk", "--cold")
    assert "popcnt" not in Console(work)("cat /proc/cpuinfo")


def test_the_doctor_names_another_cpu_and_other_machine_types(fleet, pair):
    home, work = pair
    wrapper = odd_qemu(fleet, 'set -- "$@" -global max-x86_64-cpu.popcnt=off')
    real = fleet.folder / "real-qemu"
    real.write_bytes(real.read_bytes().replace(b"pc-i440fx-2.3", b"pc-i440fx-0.3"))
    start_libvirt(home)
    start_libvirt(work, wrapper=wrapper)
    for machine in pair:
        until(lambda: "its CPU differs" in machine.vmctl("doctor").stdout, "it has heard what the other has")
        assert "its QEMU is another version" in machine.vmctl("doctor").stdout


def test_a_rom_of_another_size_is_refused_before_the_source_stops(fleet, pair):
    home, work = pair
    start_libvirt(home)
    start_libvirt(work, wrapper=overlay((fleet.file("small.rom", bytes(4096)), "/usr/lib/ipxe/qemu/efi-virtio.rom")))
    desktop = Desktop(home, devices="<interface type='user'><model type='virtio'/></interface>")
    refuses_and_leaves_it_running(desktop, home, work, "virtio-net-pci.rom")


def test_a_guest_that_cannot_be_saved_gets_a_warning_and_goes_on_running(fleet, pair):
    home, work = pair
    start_libvirt(home, work)
    disk = make_disk(fleet, {})
    for device, warning in [
        ("<video><model type='virtio'><acceleration accel3d='yes'/></model></video>", "virgl"),
        ("<filesystem><driver type='virtiofs'/><source dir='/a'/><target dir='a'/></filesystem>", "virtiofs"),
        ("<filesystem><source dir='/a'/><target dir='a'/></filesystem>", "9p"),
        ("<hostdev mode='subsystem' type='pci'><source><address bus='1'/></source></hostdev>", "passed-through"),
    ]:
        assert (
            warning
            in home.vmctl(
                "import", warning, "--xml", fleet.file("x.xml", domain_xml(fleet, disk, devices=device))
            ).stderr
        )
    xml = domain_xml(fleet, disk, more="<cpu mode='host-model'><feature policy='require' name='invtsc'/></cpu>")
    assert "invtsc" in home.vmctl("import", "tsc", "--xml", fleet.file("x.xml", xml)).stderr

    # QEMU cannot save this device either, and it needs nothing of the host.
    fleet.cleanups.callback(Path(f"/dev/shm/{fleet.folder.name}").unlink, missing_ok=True)
    shared = f"<shmem name='{fleet.folder.name}' role='peer'><model type='ivshmem-plain'/></shmem>"
    desktop = Desktop(home, devices=shared)
    assert "neither saved nor moved" in home.refusal(1, "suspend", "desk")
    refuses_and_leaves_it_running(desktop, home, work, "neither saved nor moved")


def test_what_only_one_machine_has_is_dropped_with_a_notice(fleet, pair):
    home, work = pair
    start_libvirt(home, work)
    iso = fleet.file("tools.iso", bytes(1 << 20))
    devices = f"""<disk type='file' device='cdrom'><source file='{iso}'/><target dev='hdc' bus='ide'/></disk>
        <interface type='network'><source network='office'/><model type='virtio'/></interface>
        <hostdev mode='subsystem' type='usb'><source><vendor id='0xdead'/><product id='0xbeef'/></source></hostdev>"""
    import_guest(home, {}, devices=devices, usb="qemu-xhci")
    notices = home.vmctl("resume", "desk").stderr
    assert "no network 'office'" in notices and "USB device dead:beef" in notices
    Console(home)("echo kept > /tmp/secret")
    iso.unlink()
    assert "drive hdc is empty" in work.vmctl("resume", "desk").stderr
    assert Console(work)("cat /tmp/secret") == "kept"


@pytest.mark.parametrize("running", [False, True])
def test_edit_changes_the_definition_for_all_machines(pair, running):
    home, work = pair
    start_libvirt(home, work)
    import_guest(home, {})
    if running:
        home("resume", "desk")
    assert "is changed" in edit(work, 's/>192</>200</; s/machine=.pc[^ >]*/machine="pc-i440fx-99.0"/').stdout
    until(lambda: "204800" in virsh(home, "dumpxml", "desk", "--inactive"), "home's libvirt has it")
    for script, cause in [
        ("s/vda/vdb/", "disks must stay vda"),
        ("s/<.os>//", "not well formed"),
        ("s/>200</>lots</", "libvirt could not"),
    ]:
        error = edit(work, script, 1).stderr
        assert cause in error and "your edit is in" in error
    assert "lacks machine type pc-i440fx-99.0" in work.vmctl("resume", "desk", "--cold").stderr
    assert "204800" in virsh(work, "dumpxml", "desk")


def test_resume_opens_a_viewer_when_there_is_a_display(fleet, home):
    start_libvirt(home)
    import_guest(home, {})
    fleet.file("bin/virt-viewer", f'#!/bin/sh\necho "$@" >> {home.folder}/viewed\n').chmod(0o755)
    home.env["PATH"] = f"{fleet.programs}:{home.env['PATH']}"
    home("resume", "desk")
    home.env["DISPLAY"] = ":99"
    home("resume", "desk", "--no-viewer")
    home("resume", "desk")
    until(lambda: (home.folder / "viewed").exists() and (home.folder / "viewed").read_text(), "the viewer has started")
    assert (home.folder / "viewed").read_text() == "--attach --connect qemu:///session --domain-name desk\n"
