"""File systems on loop devices, where what reaches the disk can be counted. They need root."""

import subprocess
from pathlib import Path

from tests.support.fleet import GiB, Machine

# ext4 would otherwise write its tables in the background.
FILE_SYSTEMS: dict[str, list[str]] = {"ext4": ["-E", "lazy_itable_init=0,lazy_journal_init=0"], "xfs": [], "btrfs": []}


def give_own_device(machine: Machine, kind: str = "ext4") -> None:
    """Puts all that vmroam keeps on that machine into a new file system."""
    image = machine.folder / "device.raw"
    with open(image, "wb") as file:
        file.truncate(16 * GiB)
    subprocess.run([f"/sbin/mkfs.{kind}", "-q", *FILE_SYSTEMS[kind], image], check=True, capture_output=True)
    machine.home.mkdir()
    subprocess.run(["mount", "-o", "loop", image, machine.home], check=True)
    machine.fleet.cleanups.callback(subprocess.check_call, ["umount", machine.home])
    machine.fleet.give(machine.home).chmod(0o700)


def device_writes(machine: Machine) -> float:
    """The megabytes that have been written to that device."""
    subprocess.run(["sync", "--file-system", machine.home], check=True)
    device = subprocess.check_output(["findmnt", "--noheadings", "--output", "SOURCE", machine.home], text=True)
    return int(Path("/sys/block", Path(device.strip()).name, "stat").read_text().split()[6]) * 512 / 1e6
