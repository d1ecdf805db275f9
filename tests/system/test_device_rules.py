"""Domains that name things which this machine lacks."""

import shutil
import socket
from pathlib import Path

import pytest

from tests.support.fleet import HOST, until
from tests.support.guest import start_libvirt, virsh
from tests.support.namespaces import Internet
from tests.system.domains import bare_domain, dump, monitor
from tests.system.hosts import definition
from tests.system.marks import needs_root

pytestmark = pytest.mark.libvirt

HOST_TUNING = """<vcpu cpuset='900-901'>1</vcpu>
    <cputune><shares>512</shares><vcpupin vcpu='0' cpuset='900'/></cputune>
    <numatune><memory mode='strict' nodeset='63'/></numatune>
    <memtune><hard_limit unit='GiB'>1</hard_limit></memtune>
    <memoryBacking><hugepages/></memoryBacking>"""
HOST_DEVICES = """<emulator>/usr/libexec/qemu-kvm</emulator>
    <disk type='volume' device='cdrom'><source pool='isos' volume='a.iso'/><target dev='hdc' bus='ide'/></disk>
    <disk type='block' device='lun'><source dev='/dev/sdzz'/><target dev='sda' bus='scsi'/></disk>
    <filesystem><source dir='/no/such/share'/><target dir='share'/></filesystem>
    <interface type='bridge' trustGuestRxFilters='yes'>
      <source bridge='nobr0'/><model type='virtio'/><mtu size='9000'/><driver queues='4'/><rom file='/no/such/rom'/>
    </interface>
    <serial type='dev'><source path='/dev/ttyS99'/><log file='/no/such/serial.log'/></serial>
    <channel type='unix'>
      <source mode='bind' path='/run/libvirt/qemu/channel/1-old/org.qemu.guest_agent.0'/>
      <target type='virtio' name='org.qemu.guest_agent.0'/>
    </channel>
    <input type='evdev'><source dev='/dev/input/by-id/no-such-keyboard'/></input>
    <graphics type='vnc' listen='192.0.2.9'><listen type='address' address='192.0.2.9'/></graphics>
    <sound model='ich6'><audio id='1'/></sound><audio id='1' type='pulseaudio' serverName='unix:/no/such/pulse'/>
    <hostdev mode='subsystem' type='pci' managed='yes'><source><address bus='0xfe' slot='0x1f'/></source></hostdev>
    <rng model='virtio'><backend model='random'>/dev/no-such-rng</backend></rng>"""


def test_a_domain_that_names_things_of_another_host_starts_and_says_what_differs(fleet, home):
    start_libvirt(home)
    xml = bare_domain(fleet, HOST_TUNING, "<loader type='rom'>/no/such/bios.bin</loader>", HOST_DEVICES, "<transient/>")
    notices = home.vmctl("import", "desk", "--xml", xml).stderr
    assert "will not start" not in notices
    named = (
        "core 901|core 900|<shares>|NUMA node 63|<memtune>|huge pages|a.iso|/dev/sdzz|/no/such/share|nobr0|"
        "/no/such/rom|ttyS99|serial.log|no-such-keyboard|192.0.2.9|/no/such/pulse|"
        "0000:fe:1f.0|no-such-rng|bios.bin|transient"
    )
    assert [name for name in named.split("|") if name not in notices] == []
    assert home("resume", "desk")["state"] == "running"
    assert "nobr0" in definition(home)

    for name, parts, cause in [
        ("kernel", {"os": "<kernel>/no/such/vmlinuz</kernel>"}, "/no/such/vmlinuz"),
        ("sound", {"devices": "<sound model='gramophone'/>"}, "gramophone"),
    ]:
        notice = home.vmctl("import", name, "--xml", bare_domain(fleet, **parts)).stderr
        assert "will not start" in notice and cause in notice and f"vmctl edit {name}" in notice
    assert "vmroam-check" not in virsh(home, "list", "--all", "--name")


def test_persistent_memory_whose_file_is_elsewhere_is_left_out(fleet, home):
    start_libvirt(home)
    slots = """<maxMemory slots='1' unit='GiB'>1</maxMemory>
        <cpu><numa><cell id='0' cpus='0' memory='64' unit='MiB'/></numa></cpu>"""
    nvdimm = """<memory model='nvdimm' access='shared'>
        <source><path>/no/such/pmem</path></source><target><size unit='MiB'>16</size><node>0</node></target></memory>"""
    home("import", "desk", "--xml", bare_domain(fleet, slots, devices=nvdimm))
    assert "/no/such/pmem" in home.vmctl("resume", "desk").stderr
    assert dump(home).find("devices/memory") is None


FAR_TUNING = "<vcpu placement='auto'>1</vcpu><numatune><memory mode='strict' placement='auto'/></numatune>"
FAR_DEVICES = """<disk type='file' device='cdrom'><target dev='sdb' bus='usb'/></disk>
    <interface type='server'><source address='192.0.2.1' port='5001'/></interface>
    <interface type='client'><source address='192.0.2.2' port='5002'/></interface>
    <interface type='mcast'><source address='239.0.0.3' port='5003'/></interface>
    <interface type='udp'>
      <source address='127.0.0.1' port='5004'><local address='192.0.2.4' port='5004'/></source>
    </interface>
    <serial type='tcp'><source mode='bind' host='192.0.2.5' service='5005'/></serial>
    <serial type='udp'><source mode='connect' host='192.0.2.6' service='5006'/></serial>
    <serial type='tcp'><source mode='connect' host='192.0.2.7' service='5007' tls='yes'/></serial>
    <redirdev bus='usb' type='tcp'><source mode='connect' host='192.0.2.8' service='5008'/></redirdev>
    <rng model='virtio'><backend model='egd' type='tcp'><source host='192.0.2.9' service='5009'/></backend></rng>
    <smartcard mode='host-certificates'>
      <certificate>a</certificate><certificate>b</certificate><certificate>c</certificate><database>/no/db</database>
    </smartcard>
    <shmem name='far'><model type='ivshmem-doorbell'/><server/></shmem>
    <graphics type='spice' autoport='yes' defaultMode='secure'/>
    <graphics type='sdl' display=':4711' xauth='/no/such/xauth'/>
    <graphics type='dbus' address='unix:path=/no/such/bus'/>
    <video><driver name='vhostuser'/><model type='virtio'/></video>"""


@needs_root("a network namespace")
def test_a_domain_that_names_servers_and_addresses_starts_on_a_machine_that_is_offline(fleet):
    no_gpu = ["bwrap", "--dev-bind", "/", "/", "--dev", "/dev"]
    home = fleet.stranger("home", Internet.prefix(Internet(fleet).public_host("home", 1)) + no_gpu)
    home.enter(home)
    start_libvirt(home)
    notices = home.vmctl("import", "desk", "--xml", bare_domain(fleet, FAR_TUNING, devices=FAR_DEVICES)).stderr
    assert "will not start" not in notices
    assert ("numad" in notices) == (shutil.which("numad", path=home.env["PATH"]) is None)
    named = "USB drive|.2.1|.2.2|239.0.0.3|.2.4|.2.5|.2.6|/no/db|shmem-far-sock|SPICE|SDL|D-Bus|vhost-user"
    assert [name for name in named.split("|") if name not in notices] == []
    assert home("resume", "desk")["state"] == "running"
    home("suspend", "desk")
    assert home("resume", "desk")["state"] == "running"


def test_a_port_whose_server_is_away_connects_when_that_is_back(fleet, home):
    start_libvirt(home)
    with socket.socket() as server:
        server.bind((HOST, 0))
        source = f"<source mode='connect' host='{HOST}' service='{server.getsockname()[1]}'/>"
        home("import", "desk", "--xml", bare_domain(fleet, devices=f"<serial type='tcp'>{source}</serial>"))
        assert home("resume", "desk")["state"] == "running"
        server.listen()
        server.settimeout(60)
        with server.accept()[0] as port:
            until(lambda: "<->" in monitor(home, "info chardev"), "QEMU knows that it is connected")
            monitor(home, "o /b 0x3f8 0x41")
            assert port.recv(1) == b"A"


def test_what_only_a_start_shows_is_left_out_and_no_more(fleet, home):
    start_libvirt(home)
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        devices = f"""<graphics type='vnc' port='{port}' autoport='no' listen='{HOST}'/><graphics type='dbus'/>
            <serial type='tcp'><source mode='bind' host='{HOST}' service='{port}'/></serial>
            <sound model='ich6'><audio id='1'/></sound><audio id='1' type='file' path='{home.folder}/sound.wav'/>
            <disk type='network' device='cdrom'><target dev='hdc' bus='ide'/>
              <source protocol='nbd' name='far.iso'><host transport='unix' socket='{fleet.folder}/nobody'/></source>
            </disk>"""
        counters = "<perf><event name='cmt' enabled='yes'/></perf>"
        home("import", "desk", "--xml", bare_domain(fleet, counters, "<smbios mode='host'/>", devices))
        notices = home.vmctl("resume", "desk").stderr
    assert all(name in notices for name in ["another for the display", "<serial>", "far.iso", "<perf>", "SMBIOS"])
    assert "sound" not in notices
    home("suspend", "desk")
    assert "D-Bus" not in home.vmctl("resume", "desk").stderr
    assert dump(home).find("devices/graphics[@type='dbus']") is not None


# As many starts as the file `late` says get no further than a socket that is bound and does not listen.
LATE_BUS = """#!/usr/bin/python3
import os, pathlib, re, signal, socket, sys
late = pathlib.Path(__file__).with_name("late")
if late.read_text() == "0":
    os.execv("/usr/bin/dbus-daemon", sys.argv)
late.write_text(str(int(late.read_text()) - 1))
config = pathlib.Path(sys.argv[1].removeprefix("--config-file=")).read_text()
bus = socket.socket(socket.AF_UNIX)
bus.bind(re.search("unix:path=([^<]*)", config)[1])
signal.pause()
"""


def test_a_start_is_tried_again_if_libvirt_calls_its_bus_too_early(fleet, home):
    fleet.file("bin/dbus-daemon", LATE_BUS).chmod(0o755)
    home.env["PATH"] = f"{fleet.programs}:{home.env['PATH']}"
    start_libvirt(home)
    if "daemon: 9.0" in virsh(home, "version", "--daemon"):
        pytest.skip("this libvirt does not connect to the bus; the run on Debian 13 has one that does")
    devices = f"""<graphics type='dbus'/>
        <sound model='ich6'><audio id='1'/></sound><audio id='1' type='file' path='{home.folder}/sound.wav'/>"""
    home("import", "desk", "--xml", bare_domain(fleet, devices=devices))

    late = fleet.file("bin/late", "1")
    assert "sound" not in home.vmctl("resume", "desk").stderr
    assert late.read_text() == "0"
    home("suspend", "desk")

    late.write_text("100")
    refusal = home.refusal(1, "resume", "desk")
    assert "dbus-daemon" in refusal and "Its saved memory is kept" in refusal
    assert home("status", "desk")["state"] == "suspended"

    late.write_text("2")
    assert home("resume", "desk")["state"] == "running"
    assert late.read_text() == "0"
    assert dump(home).find("devices/graphics[@type='dbus']") is not None


@pytest.mark.skipif(any(Path("/usr/lib").glob("*/qemu/ui-sdl.so")), reason="this QEMU has SDL, and would open a window")
def test_sdl_is_replaced_where_qemu_lacks_its_module(fleet, home):
    start_libvirt(home)
    home("import", "desk", "--xml", bare_domain(fleet, devices="<graphics type='sdl'/>"))
    assert "the display is VNC" in home.vmctl("resume", "desk").stderr
