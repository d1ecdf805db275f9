"""Real guests at work."""

import random
import re
import shutil
import subprocess
import time
from collections.abc import Iterator

from tests.bench.measure import Figure, row, timed
from tests.support.data import noise
from tests.support.fleet import LAN, WAN, Fleet, KiB, Machine, MiB
from tests.support.guest import Console, import_guest, start_libvirt


def source_tree() -> bytes:
    """C++ headers that the build needs anyway: about 1,900 files and 21 MB."""
    return subprocess.check_output(["tar", "-cz", "-C", "/usr/include", "c++", "linux", "google"])


WORK = [
    "mkdir $n && tar -xzf source.tgz -C $n",
    "cp -r $n $n-copy",
    "rm -r $n/linux $n-copy/c++",
]


@row
def wan_bytes(runs: int) -> Iterator[Figure]:
    """WAN bytes for a guest that unpacks, copies and deletes source trees, synced after each step"""
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        start_libvirt(home)
        import_guest(home, {"source.tgz": source_tree()}, size="1G")
        work("sync", "desk")
        link = fleet.separate([home], [work], WAN)
        shutil.copy(fleet.folder / "desk.raw", fleet.folder / "far.raw")
        home("resume", "desk")
        guest = Console(home)
        rsync_bytes = 0
        for number in range(3):
            for step in WORK:
                guest(f"cd /mnt; n=tree{number}; {step}; sync")
                work("sync", "desk")
                home("export", "desk", fleet.folder / "desk.raw", "--yes")
                copy = [
                    "rsync",
                    "-zI",
                    "--no-whole-file",
                    "--stats",
                    fleet.folder / "desk.raw",
                    fleet.folder / "far.raw",
                ]
                stats = subprocess.check_output(list(map(str, copy)), text=True).replace(",", "")
                rsync_bytes += sum(map(int, re.findall(r"Total bytes \w+: (\d+)", stats)))
        written = int(guest("cat /sys/block/vda/stat").split()[6]) * 512
        ours = [link.carried() / 1e6]
    yield Figure("WAN bytes for a guest's work", "MB", ours, "bytes written", [written / 1e6], "at most 0.2x")
    yield Figure("WAN bytes for a guest's work", "MB", ours, "`rsync -z`", [rsync_bytes / 1e6], "below 1x")


def time_unpack(has_blocks: bool) -> float:
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        start_libvirt(work)
        fleet.separate([home], [work], LAN)
        work("peer", "set", "home", "--link", "lan" if has_blocks else "metered")
        import_guest(home, {"a/filler": noise(128 * MiB), "z/source.tgz": source_tree()}, size="1G")
        if has_blocks:
            work("sync", "desk")
        work("resume", "desk")
        guest = Console(work)
        work("peer", "set", "home", "--link", "lan", "--limit", "300K")
        return timed(lambda: guest("cd /mnt && mkdir tree && tar -xzf z/source.tgz -C tree && sync"))


@row
def cold_unpack(runs: int) -> Iterator[Figure]:
    """LAN: unpacking a source tree on a machine with no blocks, the background pull held to 300 kB/s"""
    cold, warm = zip(*[(time_unpack(False), time_unpack(True)) for _ in range(runs)])
    yield Figure("LAN: unpack with no blocks here", "s", cold, "complete replica", warm, "at most 1.1x")


def boot_files() -> dict[str, bytes]:
    order = random.Random(0).sample(range(2000), 2000)
    files = {"order": "".join(f"/mnt/files/{n}\n" for n in order).encode()}
    for n in range(2000):
        files |= {f"files/{n}": noise(6 * KiB, n), f"files/{n}.unused": noise(160 * KiB, -n - 1)}
    return files


def read_at_boot(machine: Machine) -> None:
    assert Console(machine)("xargs cat < /mnt/order | wc -c", 900) == str(2000 * 6 * KiB)


def time_boot(link: str) -> float:
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        start_libvirt(home, work)
        fleet.separate([home], [work], WAN)
        work("peer", "set", "home", "--link", "metered")
        import_guest(home, boot_files(), size="1G")
        for machine in (home, work):
            home("stop", "desk")
            work("peer", "set", "home", "--link", link if machine is work else "metered")
            began = time.monotonic()
            machine("resume", "desk")
            read_at_boot(machine)
        return time.monotonic() - began


@row
def cold_boot(runs: int) -> Iterator[Figure]:
    """WAN: a boot that reads 2,000 scattered files and has run before, on a machine with no blocks"""
    ours, misses = zip(*[(time_boot("wan"), time_boot("metered")) for _ in range(runs)])
    yield Figure("WAN: boot that reads 2,000 files", "s", ours, "misses alone", misses, "at most 0.33x")
