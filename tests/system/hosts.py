"""For tests of machines that differ."""

import json
import shutil
from pathlib import Path

from tests.support.fleet import until
from tests.support.guest import overlay, virsh

TPM = "<tpm model='tpm-crb'><backend type='emulator' version='2.0'/></tpm>"
VARIABLE = "/sys/firmware/efi/efivars/Test-11111111-2222-3333-4444-555555555555"
MOUNT_VARIABLES = "mount -t efivarfs none /sys/firmware/efi/efivars"
QEMU = "/usr/bin/qemu-system-x86_64"


def odd_qemu(fleet, script):
    """A libvirt wrapper under which QEMU's arguments first pass through a line of bash, where `qemu` starts it."""
    real = shutil.copy(QEMU, fleet.folder / "real-qemu")
    folders = "-L /usr/share/qemu -L /usr/share/seabios -L /usr/lib/ipxe/qemu"
    modules = "export QEMU_MODULE_DIR=/usr/lib/x86_64-linux-gnu/qemu"
    function = f'qemu() {{ exec -a {QEMU} {real} {folders} "$@"; }}'
    wrapper = fleet.file("qemu", f'#!/bin/bash\n{modules}\n{function}\n{script}\nqemu "$@"\n')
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


def tpm_boots(shell):
    """TPM2_ReadClock says how often this TPM has been reset."""
    answer = shell(
        r"printf '\200\1\0\0\0\12\0\0\1\201' > /tmp/ask; exec 7<>/dev/tpm0; dd if=/tmp/ask >&7 2>/dev/null;"
        " dd bs=64 count=1 <&7 2>/dev/null | xxd -p -c 64; exec 7>&-"
    )
    return int(answer[52:60], 16)


def findings(machine, status=0, *options):
    """What the doctor says, by the name of each check."""
    checks = json.loads(machine.vmctl("doctor", "--json", *options, status=status).stdout)["checks"]
    assert all(bool(check["fix"]) == (check["status"] != "ok") for check in checks)
    return {check["name"]: f"{check['status']}: {check['finding']} {check['fix']}" for check in checks}


def unsavable_device(fleet):
    """QEMU cannot save a guest that has it, and it needs nothing of the host."""
    fleet.cleanups.callback(Path(f"/dev/shm/{fleet.folder.name}").unlink, missing_ok=True)
    return f"<shmem name='{fleet.folder.name}' role='peer'><model type='ivshmem-plain'/></shmem>"
