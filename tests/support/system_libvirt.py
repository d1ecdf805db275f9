"""A libvirt that runs as root and its guests as another user, in mount and process namespaces of its own."""

import shutil
import subprocess
from pathlib import Path

from tests.support.fleet import Machine, until
from tests.support.guest import virsh

QEMU_USER = 64055


def start_system_libvirt(machine: Machine) -> int:
    """Needs root. Returns the user that QEMU runs as."""
    fleet = machine.fleet
    root = machine.folder / "system"
    for folder in ["etc/libvirt", "run", "var/lib", "var/log", "var/cache"]:
        (root / folder).mkdir(parents=True)
    for name, entry in [("passwd", f"{QEMU_USER}:{QEMU_USER}::/:/bin/false"), ("group", f"{QEMU_USER}:")]:
        known = [line for line in Path(f"/etc/{name}").read_text().splitlines() if not line.startswith("libvirt-qemu:")]
        (root / "etc" / name).write_text("\n".join([*known, f"libvirt-qemu:x:{entry}", ""]))
    (root / "etc/libvirt/libvirtd.conf").write_text('auth_unix_rw = "none"\nunix_sock_rw_perms = "0777"\n')
    (root / "etc/libvirt/qemu.conf").write_text(
        'stdio_handler = "file"\nsecurity_driver = "none"\n'
        "namespaces = []\ncgroup_controllers = []\nremember_owner = 0\n"
    )
    fleet.folder.chmod(0o711)  # the guest's kernel lies there

    # With no /dev/kvm, and with a process namespace, whose end is the end of its guests.
    command = [
        "bwrap",
        "--die-with-parent",
        "--unshare-pid",
        "--unshare-net",
        "--dev-bind",
        "/",
        "/",
        "--proc",
        "/proc",
    ]
    command += ["--bind", "/dev/null", "/dev/kvm"] if Path("/dev/kvm").exists() else []
    for place in ["etc/libvirt", "etc/passwd", "etc/group", "run", "var/lib", "var/log", "var/cache"]:
        command += ["--bind", str(root / place), f"/{place}"]
    with open(machine.folder / "libvirtd.log", "wb") as log:
        fleet.children.append(subprocess.Popen([*command, "/usr/sbin/libvirtd"], stdout=log, stderr=log))

    machine.libvirt_uri = f"qemu+unix:///system?socket={root}/run/libvirt/libvirt-sock"
    until(lambda: virsh(machine, "version", status=None).startswith("Compiled"), "libvirt answers", 60)
    before = set(Path("/tmp").glob(f"vmroam-{fleet.user.pw_uid}-*"))
    machine("config", "set", "libvirt_uri", machine.libvirt_uri)
    for shared in until(
        lambda: set(Path("/tmp").glob(f"vmroam-{fleet.user.pw_uid}-*")) - before, "the agent lets QEMU in", 60
    ):
        fleet.cleanups.callback(shutil.rmtree, shared, ignore_errors=True)
    return QEMU_USER
