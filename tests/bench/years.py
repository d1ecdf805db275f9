"""What a desktop costs once it is years old: memory, a restart, and wear."""

import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from tests.bench.measure import Figure, fio, row, timed
from tests.bench.scale import time_restart
from tests.support.data import noise
from tests.support.devices import FILE_SYSTEMS, device_writes, give_own_device
from tests.support.fleet import UNSHAPED, Fleet, GiB, KiB, Machine, MiB, connected, until

EXTENTS, SNAPSHOTS = 10_000_000, 30
DISK_BYTES = 100 * GiB


def scatter(machine: Machine, uri: str, count: int, seed: int) -> None:
    """Writes single sectors all over the disk, so that the maps are those of a full one and the data is not."""
    where = f"--size={DISK_BYTES} --io_size={count * 512} --norandommap --random_generator=tausworthe64"
    fio(machine, uri, f"--rw=randwrite --bs=512 --iodepth=16 {where} --randrepeat=0 --randseed={seed}")


def bytes_in_write_calls(pid: int | None) -> int:
    return int(Path(f"/proc/{pid}/io").read_text().split("wchar:")[1].split()[0])


def bounded(measure: str, unit: str, samples: list[float], bound: float) -> Figure:
    return Figure(measure, unit, samples, "the bound", [bound], f"at most {bound:g} {unit}")


@row
def years_old(runs: int) -> Iterator[Figure]:
    """10 million extents and 30 snapshots, each 1% from the next: memory, restarts, the directory, and a restore"""
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        link = fleet.separate([home], [work], UNSHAPED)
        work("down")
        home("create", "desk", "--size", DISK_BYTES)
        uri = home("attach", "desk")["uri"]
        # One in forty lands where another has.
        scatter(home, uri, EXTENTS * 41 // 40, 0)
        before = home.memory_kib("VmHWM") / 1024
        step = EXTENTS // 100
        for number in range(SNAPSHOTS):
            home("snapshot", "create", "desk", f"s{number}")
            scatter(home, uri, step, 1 + number)
        written = (EXTENTS * 41 // 40 + SNAPSHOTS * step) * 512 / 1e6
        directory = bytes_in_write_calls(home.pid("directory")) / 1e6
        yield Figure("the directory's write calls meanwhile", "MB", [directory], "the guest's", [written])
        yield Figure("the directory's peak memory", "MiB", [home.memory_kib("VmHWM", "directory") / 1024], "1 MiB", [1])
        peak = home.memory_kib("VmHWM") / 1024
        yield Figure("peak memory, with the snapshots", "MiB", [peak], "before the first", [before], "400 MiB")

        restarts = []
        for run in range(runs):
            scatter(home, uri, step * (run + 1) // runs, 100 + run)
            restarts.append(time_restart(home, uri))
        yield bounded("from a kill in the middle of writing to the first read", "s", restarts, 2)
        home("detach", "desk")
        yield Figure(
            "status, with another machine that has nothing", "s", [timed(lambda: home("status", "desk"))], "1 s", [1]
        )

        work("up")
        began = time.monotonic()
        work.begin("sync", "desk").communicate()
        yield Figure("a first sync of all that", "s", [time.monotonic() - began], "1 s", [1])
        yield bounded("peak memory of its sender", "MiB", [home.memory_kib("VmHWM") / 1024], 400)
        yield bounded("peak memory of its receiver", "MiB", [work.memory_kib("VmHWM") / 1024], 400)

        carried = link.carried()
        seconds = timed(lambda: home("snapshot", "restore", "desk", f"s{SNAPSHOTS - 2}"))
        yield Figure("a restore", "s", [seconds], "1 s", [1])
        work("sync", "desk")
        changed = 2 * step + sum(step * (run + 1) // runs for run in range(runs))
        yield Figure(
            "a restore, on the wire", "B", [link.carried() - carried], "one for each extent that differs", [changed]
        )


class Wear(ExitStack):
    """Two machines and a `qemu-nbd`, each with a file system of its own. The sender's has the directory too."""

    def __init__(self, fleet: Fleet, kind: str) -> None:
        super().__init__()
        self.machines = sender, receiver, plain = [fleet.stranger(f"{kind}-{name}") for name in ("a", "b", "c")]
        for machine in self.machines:
            give_own_device(machine, kind)
        for machine in sender, receiver:
            machine.enter(sender)
        image, socket = plain.home / "disk.raw", plain.folder / "nbd"
        image.write_bytes(noise(256 * MiB))
        sender("import", "desk", fleet.give(image))
        receiver("sync", "desk")
        plain.start(["qemu-nbd", "-t", "-f", "raw", "-k", socket, image])
        until(socket.exists, "qemu-nbd listens")
        uris = [sender("attach", "desk")["uri"], f"nbd+unix:///?socket={socket}"]
        self.disks = [self.enter_context(connected(uri)) for uri in uris]

    def written(self) -> list[float]:
        return [device_writes(machine) * 1e6 for machine in self.machines]


@row
def wear(runs: int) -> Iterator[Figure]:
    """what reaches the device for 16 KiB flushed every 7 s, two minutes at a time, on ext4, XFS and btrfs"""
    turns, dice = 18, random.Random(1)
    with Fleet() as fleet, ExitStack() as stack:
        rigs = {kind: stack.enter_context(Wear(fleet, kind)) for kind in FILE_SYSTEMS}
        samples: dict[str, list[list[float]]] = {kind: [] for kind in rigs}
        time.sleep(7)  # until the stores have been tidied
        for _ in range(runs):
            before = {kind: rig.written() for kind, rig in rigs.items()}
            for _ in range(turns):
                blocks = [(dice.randbytes(4 * KiB), 4 * KiB * dice.randrange(1 << 16)) for _ in range(4)]
                for disk in (disk for rig in rigs.values() for disk in rig.disks):
                    for block in blocks:
                        disk.pwrite(*block)
                    disk.flush()
                time.sleep(7)
            for kind, rig in rigs.items():
                samples[kind].append([(now - then) / turns / KiB for now, then in zip(rig.written(), before[kind])])
        for kind in rigs:
            sender, receiver, plain = zip(*samples[kind])
            yield Figure(f"{kind}: a flush, on the sender with the directory", "KiB", sender, "qemu-nbd", plain, "3x")
            yield Figure(f"{kind}: a flush, on the receiver", "KiB", receiver, "qemu-nbd", plain, "3x")
