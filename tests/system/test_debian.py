"""The package, the README's commands and a real desktop, each on a fresh Debian."""

import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.debian import CODENAMES, build_package, fresh_root, other_release, run, this_release
from tests.support.fleet import BUILD, ROOT, until
from tests.support.guest import Console, start_libvirt, virsh
from tests.system.desktop import Desktop
from tests.system.marks import needs_root

pytestmark = [pytest.mark.debian, needs_root("debootstrap")]


@pytest.fixture(scope="module")
def roots():
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def package():
    return build_package(this_release())


@pytest.fixture(scope="module")
def installed(roots, package):
    root = fresh_root(this_release()).copy(roots / "installed")
    root("apt-get -qq update")
    root.install("", [package])
    return root


def test_the_package_does_the_main_job_and_leaves_the_users_data(fleet, roots, installed, package):
    root = installed.copy(roots / "main")
    fleet.programs = Path("/usr/bin")
    home, work = (fleet.stranger(name, root.prefix) for name in ("home", "work"))
    for machine in (home, work):
        machine.enter(home)
    home("import", "small", fleet.file("small.raw", b"x" * 512))  # with nothing but what it depends on

    root.install("libvirt-clients libvirt-daemon libvirt-daemon-driver-qemu qemu-system-x86 e2fsprogs")
    start_libvirt(home, work, wrapper=("env",))
    desktop = Desktop(home)
    work("resume", "desk")
    desktop.runs_on(work)
    root(f"dpkg -i /opt/{package.name}")
    work("down", "--force")
    work("up")
    desktop.runs_on(work)
    desktop.finish(work)
    virsh(home, "start", "desk")  # through the hook
    assert work("status", "desk")["primary"] == "home"
    home("stop", "desk", "--force")

    files = root("dpkg -L vmroam").split()
    for name in [
        "vmctl.1",
        "vmroam-agent.1",
        "vmroam-agent.service",
        "vmroam-directory.service",
        "_vmctl",
        "vmctl.fish",
    ]:
        assert any(path.endswith(f"/{name}") for path in files), name
    for machine in (work, home):
        machine("down")
    root("dpkg --purge vmroam; test ! -e /usr/bin/vmctl; test ! -L /etc/libvirt/hooks/qemu.d/vmroam")
    root(f"dpkg -i /opt/{package.name}")
    home("up")
    assert home("verify", "desk")["checked_bytes"] > 0


@pytest.mark.parametrize("release", CODENAMES)
def test_the_readmes_commands_work_in_a_clone_for_a_user_with_sudo(roots, release):
    root = fresh_root(release).copy(roots / "clone")
    root("apt-get -qq update")
    root.install("git sudo")
    run("git", "clone", "--bare", f"file://{ROOT}", root.path / "opt/vmroam.git")
    root.write("etc/sudoers.d/me", "me ALL=(ALL) NOPASSWD: ALL\n")
    root("useradd -m me; chown -R me /opt/vmroam.git")
    shown = root("runuser -u me -- sh -ec 'cd; git clone file:///opt/vmroam.git; cd vmroam; scripts/demo'")
    assert "swordfish" in shown and "That is all" in shown
    if release == other_release():  # on this computer's, CI does it
        print(root("runuser -u me -- sh -ec 'cd ~/vmroam; sudo CI=true scripts/test'")[-4000:])
    shutil.rmtree(root.path)


DESKTOP = {
    "etc/systemd/network/all.network": "[Match]\nName=en*\n[Network]\nDHCP=ipv4\n",
    "etc/systemd/system/shell.service": "[Service]\nEnvironment=PS1=\nExecStart=/bin/sh -c 'stty -echo; exec sh'\n"
    "StandardInput=tty\nTTYPath=/dev/ttyS0\nRestart=always\n[Install]\nWantedBy=multi-user.target\n",
    "etc/systemd/system/desktop.service": "[Unit]\nAfter=systemd-udev-settle.service\n"
    "Wants=systemd-udev-settle.service\n"
    "[Service]\nExecStart=/usr/bin/xinit /usr/local/bin/session -- vt7 -s 0 -dpms\n"
    "[Install]\nWantedBy=multi-user.target\n",
    "usr/local/bin/session": "#!/bin/sh\nexec openbox --startup /usr/local/bin/window\n",
    "usr/local/bin/window": "#!/bin/sh\nxsetroot -solid steelblue\nmkfifo /run/window\n"
    "exec xterm -geometry 60x16+200+150 -e 'while :; do cat /run/window; done'\n",
}


@pytest.fixture
def desktop(fleet, roots, installed, pair):
    """It runs on home, with the hardware that `create` gives."""
    root = installed.copy(roots / "desktop")
    root.write("etc/initramfs-tools/conf.d/small", "MODULES=list\n")
    root.write("etc/initramfs-tools/modules", "virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n")
    root.install(
        "linux-image-amd64 systemd-sysv udev dbus dbus-user-session polkitd iproute2 qemu-guest-agent"
        " xserver-xorg-core xserver-xorg-input-libinput xinit x11-xserver-utils openbox xterm"
    )
    for name, text in DESKTOP.items():
        root.write(name, text)
    root("useradd -m me; rm /usr/sbin/policy-rc.d; systemctl enable systemd-networkd shell desktop")
    root("systemctl mask serial-getty@ttyS0 apt-daily.timer apt-daily-upgrade.timer")
    root.make_disk(fleet.folder / "debian.raw")
    shutil.rmtree(root.path)
    start_libvirt(*pair)
    pair[0]("import", "desk", fleet.give(fleet.folder / "debian.raw"), "--memory", "768M", "--cpus", "1")
    pair[0]("resume", "desk")
    return Console(pair[0], boot_seconds=600)


def screenshot(machine):
    virsh(machine, "screenshot", "desk", machine.folder / "screen")
    return (machine.folder / "screen").read_bytes()


def steady_screenshot(machine, unlike):
    shots = [unlike]

    def is_steady():
        shots.append(screenshot(machine))
        return shots[-1] != unlike and shots[-5:] == shots[-1:] * 5

    until(is_steady, "the screen has changed, and stands still", 120)
    return shots[-1]


def check_units(shell, package):
    """In the guest, which has a real systemd and logind."""
    me = "runuser -u me -- env XDG_RUNTIME_DIR=/run/user/1000"
    shell("systemctl start user@1000")
    shell(f"{me} vmctl init --name inner --listen 127.0.0.1:7440 && {me} vmctl create small --size 1M")
    assert shell(f"{me} systemctl --user is-active vmroam-agent vmroam-directory").split() == ["active"] * 2
    until(lambda: "vmroam" in shell("systemd-inhibit --list --no-pager | cat"), "the agent holds sleep back", 120)
    assert "inner is up" in shell("journalctl --no-pager _SYSTEMD_USER_UNIT=vmroam-agent.service | cat")
    pid = f"{me} systemctl --user show --value -p MainPID vmroam-agent"
    for upset in [f"kill -9 $({pid})", f"dpkg -i /opt/{package.name}"]:
        before = shell(pid)
        shell(upset)
        until(
            lambda: shell(pid) not in ("0", before) and "small" in shell(f"{me} vmctl list || true"), "it is back", 90
        )
    shell(f"{me} vmctl down && ! {me} systemctl --user is-active vmroam-agent vmroam-directory && {me} vmctl up")
    return f"{me} vmctl list || true"


def test_a_graphical_desktop_moves_with_its_window_open_and_has_working_units(pair, desktop, package):
    home, work = pair
    desktop("until [ -p /run/window ]; do sleep 1; done; echo > /run/window", 600)
    until(lambda: "10.0.2.15" in desktop("ip address"), "the guest has an address", 120)
    assert "HDA" in desktop("cat /proc/asound/cards") and "Tablet" in desktop("cat /proc/bus/input/devices")
    assert "return" in virsh(home, "qemu-agent-command", "desk", '{"execute": "guest-ping"}')
    empty = steady_screenshot(home, None)
    desktop("echo Typed at home. > /run/window")
    before = steady_screenshot(home, empty)

    work("resume", "desk")
    shell = Console(work)
    assert screenshot(work) == before
    shell("echo And at work. > /run/window")
    steady_screenshot(work, before)
    shutil.copy(work.folder / "screen", BUILD / "desktop-screenshot")
    until(lambda: "10.0.2.15" in shell("ip address"), "the guest has an address again", 120)

    list_vms = check_units(shell, package)
    work("stop", "desk")
    work("resume", "desk")
    shell = Console(work, boot_seconds=600)
    until(lambda: "small" in shell(list_vms), "the agent has started with nobody logged in", 300)
