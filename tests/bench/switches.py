"""Live switches, beside `virsh migrate --live` of the same guest on the same link."""

import re
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from tests.bench.measure import Figure, row, settle, timed
from tests.support.data import noise, write
from tests.support.fleet import HOST, LAN, NEXT_HOST, WAN, Fleet, GiB, Machine, MiB, Profile, until
from tests.support.guest import Console, domain_xml, import_guest, start_libvirt, virsh

READ_FILES = "cat /mnt/files/* > /dev/null"


def programs() -> dict[str, bytes]:
    """128 MiB of the compiler's files, for the guest's page cache."""
    files: dict[str, bytes] = {}
    room = 128 * MiB
    for path in sorted(Path("/usr/lib/gcc").rglob("*")):
        if room and path.is_file() and not path.is_symlink():
            files[f"files/{len(files)}"] = contents = path.read_bytes()[:room]
            room -= len(contents)
    return files


@dataclass
class Move:
    seconds: float
    megabytes: float
    pause_ms: float


class Sites:
    """Two machines that both have the disk, and a link between them."""

    def __init__(self, fleet: Fleet, profile: Profile, memory_mib: int = 512) -> None:
        self.home, self.work = fleet.add("home", "work")
        self.home("config", "set", "warm_memory", "false")
        start_libvirt(self.home, self.work)
        import_guest(self.home, programs(), size="512M", memory_mib=memory_mib)
        self.work("sync", "desk")
        self.link = fleet.separate([self.home], [self.work], profile)
        self.stock_xml = fleet.file("stock.xml", domain_xml(fleet, fleet.folder / "desk.raw", memory_mib))
        self.events = fleet.folder / "events"
        for machine in fleet.machines:
            with open(self.events, "ab") as events:
                listen = ["virsh", "-c", machine.libvirt_uri, "event", "--event", "lifecycle", "--loop", "--timestamp"]
                machine.start(listen, stdout=events, stderr=subprocess.DEVNULL)

    def _measure(self, move: Callable[[], object]) -> Move:
        """The pause is from the source's Suspended event to the target's Resumed."""
        settle()
        carried, logged = self.link.carried(), self.events.stat().st_size
        seconds = timed(move)
        pause = r"(\S+ \S+): event[^\n]*Suspended.*?(\S+ \S+): event[^\n]*Resumed"
        found = until(lambda: re.search(pause, self.events.read_text()[logged:], re.S), "libvirt reports the pause")
        assert found
        paused = datetime.fromisoformat(found[2]) - datetime.fromisoformat(found[1])
        return Move(seconds, (self.link.carried() - carried) / 1e6, paused.total_seconds() * 1000)

    def migrate(self, *options: str) -> Move:
        """A stock guest, whose image both machines share for free."""
        virsh(self.home, "create", self.stock_xml)
        Console(self.home, "original")(READ_FILES)
        target = f"qemu+unix:///session?socket={self.work.folder}/libvirt/libvirt-sock"
        way = ["--migrateuri", f"tcp://{HOST}:{self.link.forward(0)}", "--listen-address", NEXT_HOST]
        move = self._measure(
            lambda: virsh(self.home, "migrate", "--live", "--unsafe", *way, *options, "original", target)
        )
        virsh(self.work, "destroy", "original")
        return move

    def boot(self) -> None:
        self.home("resume", "desk")
        Console(self.home)(READ_FILES)

    def switch(self, target: Machine) -> Move:
        until(lambda: not virsh(target, "list", "--name"), "the QEMU of its last visit has ended")
        return self._measure(lambda: target("resume", "desk"))

    def warm(self) -> None:
        """Work forgets the pages that it has seen, and gets them as warm memory."""
        for size in ("0", "4G"):
            self.work("config", "set", "memory_cache", size)
        self.home("config", "set", "warm_memory", "true")
        until(lambda: "warm_memory_time" in self.home.replica("desk", self.work), "the memory has gone ahead", 300)


def moves_on(profile: Profile, runs: int) -> Callable[[str, str], list[float]]:
    """Returns a way to look up the samples of one kind of move and one field."""
    samples = []
    for _ in range(runs):
        with Fleet() as fleet:
            sites = Sites(fleet, profile)
            moves = {"plain": sites.migrate(), "compressed": sites.migrate("--compressed", "--comp-methods", "mt")}
            sites.boot()
            moves["first visit"] = sites.switch(sites.work)
            moves["way back"] = sites.switch(sites.home)
            sites.warm()
            moves["warm memory"] = sites.switch(sites.work)
            samples.append(moves)
    return lambda kind, field: [getattr(moves[kind], field) for moves in samples]


def beside_stock(
    get: Callable[[str, str], list[float]], link: str, kind: str, field: str, target: str
) -> Iterator[Figure]:
    noun, unit = {"seconds": ("time", "s"), "megabytes": ("bytes", "MB"), "pause_ms": ("pause", "ms")}[field]
    for stock in ("plain", "compressed"):
        measure = f"{link} switch, {kind}: {noun}"
        yield Figure(measure, unit, get(kind, field), stock, get(stock, field), target if stock == "plain" else "")


@row
def wan_switch(runs: int) -> Iterator[Figure]:
    """WAN: a nearly idle 512 MiB guest that has read 128 MiB of files"""
    get = moves_on(WAN, runs)
    yield from beside_stock(get, "WAN", "first visit", "seconds", "at most 0.25x")
    for kind in ("way back", "warm memory"):
        yield from beside_stock(get, "WAN", kind, "seconds", "at most 0.067x")
        yield from beside_stock(get, "WAN", kind, "megabytes", "at most 0.05x")
    for kind in ("first visit", "warm memory"):
        yield from beside_stock(get, "WAN", kind, "pause_ms", "at most 500 ms")


@row
def lan_switch(runs: int) -> Iterator[Figure]:
    """LAN: the same guest"""
    get = moves_on(LAN, runs)
    for kind in ("first visit", "warm memory"):
        yield from beside_stock(get, "LAN", kind, "seconds", "at most 1x")
        yield from beside_stock(get, "LAN", kind, "pause_ms", "at most 50 ms more")


def time_with_unsynced(size: int) -> float:
    with Fleet() as fleet:
        sites = Sites(fleet, WAN)
        sites.work("peer", "set", "home", "--link", "metered")
        sites.home("set", "desk", "--size", "2G")
        with sites.home.attached("desk") as disk:
            for offset in range(GiB, GiB + size, 16 * MiB):
                write(disk, noise(16 * MiB, offset), offset)
        sites.home("detach", "desk")
        sites.boot()
        sites.work("peer", "set", "home", "--link", "wan")
        return sites.switch(sites.work).seconds


@row
def unsynced_switch(runs: int) -> Iterator[Figure]:
    """WAN: a first visit with 1 GiB of the disk still to come"""
    behind, current = zip(*[(time_with_unsynced(GiB), time_with_unsynced(0)) for _ in range(runs)])
    yield Figure("WAN switch with 1 GiB unsynced: time", "s", behind, "none", current, "at most 1.2x")


def costs_with(memory_mib: int) -> tuple[float, float, float]:
    """Our time, plain migration's, and the agents' peak memory."""
    with Fleet() as fleet:
        sites = Sites(fleet, LAN, memory_mib)
        plain = sites.migrate().seconds
        sites.boot()
        return sites.switch(sites.work).seconds, plain, max(m.memory_kib("VmHWM") for m in fleet.machines) / 1024


@row
def large_guest(runs: int) -> Iterator[Figure]:
    """LAN: a 4 GiB guest that has done the same as one of 512 MiB"""
    large, small = zip(*[(costs_with(4096), costs_with(512)) for _ in range(runs)])
    kinds = [("time", "s", "grows with use"), ("plain migration's time", "s", ""), ("agent", "MiB", "at most 300 MiB")]
    for index, (noun, unit, target) in enumerate(kinds):
        ours, theirs = ([sample[index] for sample in samples] for samples in (large, small))
        yield Figure(f"LAN switch of a 4 GiB guest: {noun}", unit, ours, "512 MiB guest", theirs, target)
