"""What stops people moving a VM, and what they are told."""

import re
from pathlib import Path

import pytest

from tests.support.fleet import until
from tests.support.guest import Console, domain_xml, import_guest, make_disk, overlay, start_libvirt, virsh
from tests.support.namespaces import Internet
from tests.support.system_libvirt import start_system_libvirt
from tests.system.desktop import Desktop
from tests.system.hosts import definition, edit, findings, odd_qemu, refuses_and_leaves_it_running, unsavable_device
from tests.system.marks import needs_root

pytestmark = pytest.mark.libvirt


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
    real.write_bytes(real.read_bytes().replace(b"pc-i440fx-6.1", b"pc-i440fx-0.1"))
    start_libvirt(home)
    start_libvirt(work, wrapper=wrapper)
    for machine in pair:
        until(lambda: "its CPU differs" in machine.vmctl("doctor").stdout, "it has heard what the other has")
        assert "its QEMU is another version" in machine.vmctl("doctor").stdout


def test_a_guest_gets_only_the_features_that_a_machine_of_another_vendor_has_too(fleet, pair):
    home, work = pair
    start_libvirt(home)
    intel = "-global max-x86_64-cpu.vendor=GenuineIntel -global max-x86_64-cpu.popcnt=off"
    start_libvirt(work, wrapper=odd_qemu(fleet, f'set -- "$@" {intel}'))
    until(lambda: "its CPU differs" in home.vmctl("doctor").stdout, "home has heard what work has")
    assert findings(home)["cpu"].startswith("ok")
    desktop = Desktop(home, more="<cpu mode='host-passthrough'/>")
    flags = desktop.shell("cat /proc/cpuinfo").split()
    assert "popcnt" not in flags and "sse4_2" in flags
    work("resume", "desk")
    desktop.runs_on(work)


def test_a_security_label_of_another_machine_is_left_behind(fleet, home):
    start_libvirt(home)
    label = "<seclabel type='dynamic' model='apparmor' relabel='yes'><label>libvirt-1</label></seclabel>"
    import_guest(home, {}, more=label)
    assert home("resume", "desk")["state"] == "running"
    assert "libvirt-1" not in virsh(home, "dumpxml", "desk")


@needs_root("a bridge")
def test_a_virtio_card_leaves_its_bridge_only_for_another_tap_device(fleet):
    internet = Internet(fleet)
    machines = []
    for number, name in enumerate(["home", "work"], 1):
        namespace = internet.public_host(name, number)
        internet.run(namespace, f"ip link add {name}0 up type bridge")
        machines.append(fleet.stranger(name, internet.prefix(namespace)))
    home, work = machines
    home("init", "--name", "home", "--advertise", "198.51.100.1")
    work("join", home("invite")["token"], "--name", "work", "--advertise", "198.51.100.2")
    for machine in machines:
        start_system_libvirt(machine)
    home("config", "set", "warm_memory", "false")  # here a round is a migration too, and the test looks for any
    desktop = Desktop(
        home, devices="<interface type='bridge'><source bridge='home0'/><model type='virtio'/></interface>"
    )
    refuses_and_leaves_it_running(desktop, home, work, "no bridge 'home0', and the guest's virtio network card")
    assert "status" not in virsh(home, "qemu-monitor-command", "desk", '{"execute": "query-migrate"}')

    home("suspend", "desk")
    assert "network 'default'" in work.refusal(1, "resume", "desk")
    network = "<network><name>default</name><forward mode='bridge'/><bridge name='work0'/></network>"
    virsh(work, "net-create", fleet.file("default.xml", network))
    assert "gets libvirt's network 'default'" in work.vmctl("resume", "desk").stderr
    desktop.runs_on(work)


def test_a_rom_of_another_size_is_refused_before_the_source_stops(fleet, pair):
    home, work = pair
    start_libvirt(home)
    roms = [Path(folder) / "efi-virtio.rom" for folder in ("/usr/share/qemu", "/usr/lib/ipxe/qemu")]
    rom = next(path for path in roms if path.exists()).resolve()
    start_libvirt(work, wrapper=overlay((fleet.file("small.rom", bytes(4096)), str(rom))))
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

    desktop = Desktop(home, devices=unsavable_device(fleet))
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
