"""Sleep, shutdown, battery and metered networks, as python3-dbusmock's logind and NetworkManager announce them."""

import contextlib
import random
import subprocess

import dbus
import pytest

from tests.support import buckets
from tests.support.data import stamped
from tests.support.fleet import LAN, WAN, MiB, Profile, is_listening, until
from tests.support.guest import start_libvirt, virsh
from tests.support.vaults import commuters, in_bucket, in_folder, vault_of
from tests.system.desktop import Desktop
from tests.system.hosts import unsavable_device
from tests.system.instants import begin, put, seen

LOGIND = ("org.freedesktop.login1", "/org/freedesktop/login1", "org.freedesktop.login1.Manager")
NETWORKS = ("org.freedesktop.NetworkManager", "/org/freedesktop/NetworkManager", "org.freedesktop.NetworkManager")
BUS = """<busconfig><type>system</type><listen>unix:path={}</listen><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""
MOCK = "org.freedesktop.DBus.Mock"


class System:
    """A bus of the machine's own, which its agent finds when it has been started again."""

    def __init__(self, machine):
        socket = machine.folder / "bus"
        config = machine.fleet.file(f"{machine.name}.conf", BUS.format(socket))
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        machine.start(["dbus-daemon", "--nofork", f"--config-file={config}"], **quiet)
        until(lambda: is_listening(socket), "the bus listens")
        self.bus = dbus.bus.BusConnection(f"unix:path={socket}")
        self.bus.set_exit_on_disconnect(False)
        machine.fleet.callback(self.bus.close)
        for template, name in [("logind", LOGIND[0]), ("networkmanager", NETWORKS[0])]:
            machine.start(["/usr/bin/python3", "-m", "dbusmock", "--system", "--template", template], **quiet)
            until(lambda: self.bus.name_has_owner(name), f"{template} is there")
        self.set(LOGIND, "InhibitDelayMaxUSec", dbus.UInt64(60_000_000))
        self.count_delays()
        machine.kill()
        machine("up")
        until(self.is_delayed, "the agent has asked again, and holds sleep back", 20)

    def count_delays(self):
        """As logind's, each is a pipe, which the holder closes, and outside a session each is for one thing. The first
        request fails, as one may during boot."""
        inhibit = "assert args[0] in ('sleep', 'shutdown')\n"
        inhibit += "if not hasattr(self, 'held'): self.held = {}; assert False\n"
        inhibit += "self.held[args[0]], w = os.pipe(); ret = dbus.types.UnixFd(w); os.close(w)"
        held = "import select; held = list(getattr(self, 'held', {}).values())\n"
        held += "ret = len(held) == 2 and not select.select(held, [], [], 0)[0]"
        self.call(LOGIND, MOCK, "AddMethod", "sssss", LOGIND[2], "Inhibit", "ssss", "h", inhibit)
        self.call(LOGIND, MOCK, "AddMethod", "sssss", MOCK, "IsDelayed", "", "b", held)

    def call(self, service, interface, method, signature, *arguments):
        return self.bus.call_blocking(service[0], service[1], interface, method, signature, arguments)

    def set(self, service, name, value):
        with contextlib.suppress(dbus.DBusException):
            self.call(service, MOCK, "AddProperty", "ssv", service[2], name, value)
        self.call(service, "org.freedesktop.DBus.Properties", "Set", "ssv", service[2], name, value)

    def is_delayed(self):
        return bool(self.call(LOGIND, MOCK, "IsDelayed", ""))

    def announce(self, signal, begins, meanwhile=lambda: None):
        """Returns when the agent lets it happen, or holds the next one back."""
        self.call(LOGIND, MOCK, "EmitSignal", "sssav", LOGIND[2], signal, "b", [dbus.Boolean(begins)])
        meanwhile()
        until(lambda: self.is_delayed() != begins, "the agent has done its part", 90)


@pytest.fixture
def system(pair):
    return System(pair[1])


def test_a_metered_network_carries_no_background_data(pair, system):
    home, laptop = pair
    system.set(NETWORKS, "Metered", dbus.UInt32(3))
    until(lambda: home.peer(laptop)["link"] == "metered", "both ends know")
    assert "metered" in laptop.vmctl("status").stdout
    begin(home)
    assert laptop("status", "desk")["missing_bytes"] > 0
    laptop("peer", "set", "home", "--link", "wan")
    until(lambda: home.peer(laptop)["link"] != "metered", "both ends know that the user has overruled it")
    laptop("peer", "set", "home", "--link", "auto")
    system.set(NETWORKS, "Metered", dbus.UInt32(4))
    until(lambda: home.replica("desk", laptop)["current"], "the disk has followed")


def test_an_idle_desktop_sends_what_a_busy_disk_would_hold_back(fleet, pair, system):
    home, laptop = pair
    begin(laptop)
    home("sync", "desk")
    fleet.set_links("--link", "wan")
    first = home.replica("desk", home)["checkpoint_time"]
    with laptop.attached("desk") as disk:
        system.set(LOGIND, "IdleHint", dbus.Boolean(True))

        def has_crossed():
            disk.pwrite(b"x" * 512, 0)
            return home.replica("desk", home)["checkpoint_time"] != first

        until(has_crossed, "a checkpoint has crossed, long before max_lag")
    assert laptop("status")["machine"]["idle"]
    system.set(LOGIND, "OnExternalPower", dbus.Boolean(False))
    until(lambda: "On battery" in laptop.vmctl("status").stdout, "the battery counts for more")


@pytest.mark.libvirt
@pytest.mark.slow
def test_warm_memory_stops_in_the_middle_of_a_round_before_sleep_and_when_the_plug_is_pulled(fleet, pair):
    home, laptop = pair
    laptop.env["VMROAM_LOG"] = "debug"
    system = System(laptop)
    start_libvirt(*pair)
    laptop("config", "set", "warm_memory", "false")
    laptop("config", "set", "max_lag", "2s")
    Desktop(laptop).shell("head -c 24000000 /dev/urandom > /tmp/noise")
    home("sync", "desk")
    link = fleet.separate([laptop], [home], WAN)
    laptop("config", "set", "warm_memory", "true")
    until(lambda: link.sent(0) > 4 * MiB, "memory is crossing", 90)
    given_up = "no warm memory for home: it is no longer wanted"
    system.announce("PrepareForSleep", True)
    until(lambda: given_up in laptop.log(), "the round is given up")
    system.announce("PrepareForSleep", False)
    before = link.sent(0)
    until(lambda: link.sent(0) > before + 4 * MiB, "memory is crossing again", 90)
    system.set(LOGIND, "OnExternalPower", dbus.Boolean(False))
    until(lambda: laptop.log().count(given_up) == 2, "that round is given up too")
    assert "warm_memory_time" not in laptop.replica("desk", home)


def test_before_sleep_the_last_changes_are_sent_and_the_vm_is_parked(fleet, pair, system):
    home, laptop = pair
    begin(laptop)
    home("sync", "desk")
    fleet.separate([home], [laptop], WAN)
    system.set(LOGIND, "OnExternalPower", dbus.Boolean(False))
    with laptop.attached("desk") as disk:
        disk.pwrite(stamped(0, 4096, 2), 0)
    system.announce("PrepareForSleep", True)
    with laptop.frozen():
        assert seen(home) == [2, 1]
        put(home, 3)
    system.announce("PrepareForSleep", False)
    put(laptop, 4, size=4096)
    assert seen(laptop) == [4, 3] and laptop("branch", "list", "desk")["branches"] == []


def test_a_vm_that_is_sent_is_parked_without_waiting_for_one_that_is_not(fleet, pair, system):
    home, laptop = pair
    begin(laptop)
    laptop("create", "large", "--size", "32M")
    laptop("config", "set", "max_lag", "1h")
    home("sync", "desk")
    home("sync", "large")
    link = fleet.separate([home], [laptop], Profile(1e6, 40, 150))
    system.set(LOGIND, "OnExternalPower", dbus.Boolean(False))
    with laptop.attached("large") as disk:
        disk.pwrite(random.Random(1).randbytes(16 * MiB), 0)

    def speed_up_once_parked():
        until(lambda: home("status", "desk")["primary"] == "home", "it is parked, long before the minute is over")
        assert home("status", "large")["primary"] == laptop.name
        link.shape(LAN)

    system.announce("PrepareForShutdown", True, speed_up_once_parked)
    status = home("status", "large")
    assert (status["primary"], status["missing_bytes"]) == ("home", 0)


def test_nothing_is_parked_on_a_machine_that_is_itself_going_down(fleet, pair, system):
    home, laptop = pair
    begin(home)
    laptop("create", "large", "--size", "32M")
    laptop("sync", "desk")
    home("sync", "large")
    fleet.separate([home], [laptop], Profile(1e6, 40, 150))
    with laptop.attached("large") as disk:
        disk.pwrite(random.Random(1).randbytes(16 * MiB), 0)

    def stop_home():
        until(lambda: "about to shut down" in laptop.log(), "the laptop has heard")
        home("down")

    system.announce("PrepareForShutdown", True, stop_home)
    assert laptop("status", "desk")["primary"] == "home"
    assert "no other machine is known to have the last changes of large" in laptop.log()


def test_on_waking_it_finds_that_it_has_been_overruled(pair, system):
    home, laptop = pair
    begin(laptop)
    with laptop.attached("desk"):
        system.announce("PrepareForSleep", True)
        with laptop.frozen():
            put(home, 2, "--force")
        system.announce("PrepareForSleep", False)
        until(lambda: laptop("status", "desk")["primary"] == "home", "it knows")
    assert seen(laptop) == [2]


@pytest.mark.parametrize("libvirt_hears", [False, True])
@pytest.mark.libvirt
def test_at_shutdown_a_running_guest_is_suspended_and_goes_on_elsewhere(pair, system, libvirt_hears):
    home, laptop = pair
    start_libvirt(home)
    start_libvirt(laptop, wrapper=() if libvirt_hears else ("env", "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/nowhere"))
    desktop = Desktop(laptop)

    def start_libvirt_on_demand():
        """libvirt 9.0 quits when it has saved its guests, and 11.3 stays."""
        until(lambda: laptop.libvirtd.poll() is not None or not system.is_delayed(), "one of the two is done", 120)
        if laptop.libvirtd.poll() is not None:
            start_libvirt(laptop)

    system.announce("PrepareForShutdown", True, start_libvirt_on_demand)
    laptop.kill()
    saved_by_libvirt = "reason=saved" in (laptop.folder / ".cache/libvirt/qemu/log/desk.log").read_text()
    assert saved_by_libvirt == libvirt_hears
    assert home("status", "desk")["state"] == "suspended"
    home("resume", "desk")
    desktop.runs_on(home)
    desktop.finish(home)


@pytest.mark.libvirt
@pytest.mark.slow
def test_at_shutdown_a_guest_that_cannot_be_saved_is_shut_down_and_parked(fleet, pair, system):
    home, laptop = pair
    start_libvirt(laptop, wrapper=("env", "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/nowhere"))
    desktop = Desktop(laptop, devices=unsavable_device(fleet))
    desktop.shell("touch /enough; until [ -e /ended ]; do usleep 10000; done; echo not-yet-synced > /mnt/last")
    system.announce("PrepareForShutdown", True)
    laptop.kill()
    status = home("status", "desk")
    assert (status["state"], status["primary"]) == ("stopped", "home")
    home("export", "desk", "desk.raw")
    assert home.run(["debugfs", "-R", "cat last", "desk.raw"]).stdout == "not-yet-synced\n"


def test_a_metered_network_uploads_only_when_told(fleet, home):
    in_bucket(buckets.radosgw(fleet)).add(home)
    system = System(home)
    system.set(NETWORKS, "Metered", dbus.UInt32(3))
    until(lambda: vault_of(home)["metered"], "it knows")
    begin(home)
    assert "exists only on this machine" in home.vmctl("down").stderr
    home("up")
    home("sync", "desk", "--to", "safe")
    assert home("status")["safe_to_power_off"]


@pytest.mark.libvirt
@pytest.mark.slow
def test_a_guest_is_parked_on_the_vault_for_a_sleep_and_wakes_unless_it_was_taken(fleet):
    laptop, work = commuters(fleet, in_folder(fleet))
    system = System(laptop)
    laptop.kill("directory")
    laptop("config", "set", "suspend_on_sleep", "true")
    start_libvirt(work)
    start_libvirt(laptop, wrapper=("env", "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/nowhere"))
    desktop = Desktop(laptop)
    system.announce("PrepareForSleep", True)
    status = laptop("status", "desk")
    assert (status["state"], status["primary"]) == ("suspended", "safe")
    system.announce("PrepareForSleep", False)
    desktop.runs_on(laptop)

    system.announce("PrepareForSleep", True)
    with laptop.frozen():
        work("up")
        work("resume", "desk")
        desktop.runs_on(work)
    system.announce("PrepareForSleep", False)
    until(lambda: laptop("status", "desk")["primary"] == "work", "it has heard")
    assert virsh(laptop, "list", "--name") == ""
    desktop.finish(work)
