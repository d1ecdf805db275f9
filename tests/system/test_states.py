"""A guest in each of the states that libvirt and the guest itself can put it in."""

import pytest

from tests.support.fleet import until
from tests.support.guest import Console, import_guest, start_libvirt, virsh
from tests.system.desktop import Desktop
from tests.system.hosts import odd_qemu

pytestmark = pytest.mark.libvirt

# A guest's QEMU takes two seconds to go after it has said that it will, as one with much memory does.
SLOW_TO_END = """if [[ $* == *guest=desk* ]]; then
  export -f qemu
  setpriv --pdeathsig KILL bash -c 'qemu "$@"' bash "$@" &
  trap 'kill $!' TERM; wait; wait; exec sleep 2
fi"""


@pytest.mark.parametrize("paused", [False, True])
def test_a_managed_save_is_kept_while_its_qemu_ends(fleet, home, paused):
    start_libvirt(home, wrapper=odd_qemu(fleet, SLOW_TO_END))
    desktop = Desktop(home)
    if paused:
        virsh(home, "suspend", "desk")
    saving = home.start(["virsh", "-q", "-c", home.libvirt_uri, "managedsave", "desk"])
    file = home.folder / ".config/libvirt/qemu/save/desk.save"

    def is_whole():
        with open(file, "rb") as save:
            return save.read(16) == b"LibvirtQemudSave"

    until(lambda: saving.poll() is not None or (file.exists() and is_whole()), "libvirt has written it")
    assert home("resume", "desk")["state"] == ("paused" if paused else "running")
    assert saving.wait() == 0
    home("resume", "desk")
    desktop.runs_on(home)


def test_stop_waits_for_a_guest_that_is_ending_by_itself(fleet, home):
    start_libvirt(home, wrapper=odd_qemu(fleet, SLOW_TO_END))
    import_guest(home, {})
    home("resume", "desk")
    Console(home).send("umount /mnt; poweroff -f")
    until(lambda: virsh(home, "domstate", "desk") != "running", "it has powered itself off")
    assert home("stop", "desk")["state"] == "stopped"


def test_a_guest_that_has_put_itself_to_sleep_is_woken_to_go_on_move_suspend_or_stop(pair):
    home, work = pair
    start_libvirt(home, work)
    desktop = Desktop(home, more="<pm><suspend-to-mem enabled='yes'/></pm>")

    def put_to_sleep(machine):
        desktop.shell.send("echo deep > /sys/power/mem_sleep; echo mem > /sys/power/state")
        until(lambda: virsh(machine, "domstate", "desk") == "pmsuspended", "the guest sleeps")
        until(lambda: machine("status", "desk")["state"] == "paused", "status no longer says that it runs")

    for source, target in [(home, home), (home, work)]:
        put_to_sleep(source)
        assert target("resume", "desk")["state"] == "running"
        desktop.runs_on(target)
    put_to_sleep(work)
    work("suspend", "desk")
    assert home("resume", "desk")["state"] == "running"
    desktop.runs_on(home)
    put_to_sleep(home)
    assert home("stop", "desk")["state"] == "stopped"


def test_a_crashed_guest_is_called_so_and_boots_again(pair):
    home, work = pair
    start_libvirt(home, work)
    import_guest(home, {}, more="<on_crash>preserve</on_crash>", devices="<panic model='isa'/>")
    home("resume", "desk")
    virsh(home, "qemu-monitor-command", "desk", "--hmp", "o /b 0x505 1")  # what a kernel writes as it panics
    until(lambda: "has crashed" in home("status", "desk").get("trouble", ""), "status says so")
    for machine, command in [(home, "resume"), (home, "suspend"), (work, "resume")]:
        assert "has crashed" in machine.refusal(1, command, "desk")
    assert work("resume", "desk", "--cold")["state"] == "running"
