"""Live switches of a desktop with a browser, beside `virsh migrate --live` of the same guest."""

import contextlib
import os
import re
import subprocess
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from tests.bench.measure import Figure, row, settle, timed, wait_until_steady
from tests.support.browsing import BrowsingGuest, Heartbeat
from tests.support.devices import device_writes, give_own_device
from tests.support.fleet import HOST, LAN, NEXT_HOST, UNSHAPED, WAN, Fleet, Machine, Profile, until
from tests.support.guest import start_libvirt, virsh

FIRST_WORK_SECONDS = 120
DAY_SECONDS = 8 * 3600


@dataclass
class Switch:
    seconds: float
    megabytes: float
    silence: float
    # For each time left that vmctl showed: when that was, and what it said.
    estimates: list[tuple[float, float]] = field(default_factory=list)

    def worst_estimate(self) -> float:
        """Its factor from the truth, past the first quarter. Both count as at least the one second that is shown."""
        late = [(max(said, 1), max(self.seconds - at, 1)) for at, said in self.estimates if at > self.seconds / 4]
        return max((max(said / left, left / said) for said, left in late), default=1)


def page_sums(machine: Machine) -> list[int]:
    with open(next(machine.home.glob("data/memory/*.mirror")), "rb") as mirror:
        return [zlib.crc32(page) for page in iter(lambda: mirror.read(4096), b"")]


class Commute:
    """Two machines with a link between them, and the browsing guest on one of them."""

    def __init__(self, fleet: Fleet, memory_gib: int = 2, own_devices: bool = False) -> None:
        self.fleet = fleet
        self.guest = BrowsingGuest(fleet, memory_gib)
        self.here, self.there = map(fleet.stranger, ("home", "work"))
        for machine in fleet.machines:
            if own_devices:
                give_own_device(machine)
            machine.enter(self.here)
        start_libvirt(self.here, self.there)

    def _begin_the_day(self) -> None:
        self.guest.await_windows(self.here)
        self.work_for(FIRST_WORK_SECONDS)

    def boot_stock(self) -> None:
        """Both machines share its image for free."""
        self.link = self.fleet.separate([self.here], [self.there], WAN)
        virsh(self.here, "create", self.guest.xml)
        self._begin_the_day()

    def boot(self) -> None:
        self.set_warm_memory(False)
        self.here("import", "desk", "--xml", self.guest.xml)
        self.there("sync", "desk")
        self.link = self.fleet.separate([self.here], [self.there], WAN)
        self.here("resume", "desk")
        self._begin_the_day()
        self.there("sync", "desk")

    def set_warm_memory(self, on: bool) -> None:
        for machine in self.fleet.machines:
            machine("config", "set", "warm_memory", str(on).lower())

    def shape(self, profile: Profile) -> None:
        self.link.shape(profile)
        self.fleet.set_links("--link", "wan" if profile is WAN else "lan")

    def work_for(self, seconds: float) -> None:
        self.guest.set_working(self.here, True)
        time.sleep(seconds)
        self.guest.set_working(self.here, False)

    def last_round(self) -> object:
        replicas = self.here.ask("status", vm="desk")["result"]["replicas"]
        return next(each for each in replicas if each["machine"] == self.there.name).get("warm_memory_time")

    def await_rounds(self, count: int = 1) -> None:
        for _ in range(count):
            last, deadline = self.last_round(), time.monotonic() + 900
            while self.last_round() in (last, None):
                assert time.monotonic() < deadline, "no round of warm memory has come"
                time.sleep(1)

    def _measure(self, move: Callable[[], list[tuple[float, float]]]) -> Switch:
        until(lambda: not virsh(self.there, "list", "--name"), "the QEMU of its last visit has ended")
        settle()
        with Heartbeat(self.guest) as heartbeat:
            carried, began = self.link.carried(), time.monotonic()
            estimates = move()
            seconds, megabytes = time.monotonic() - began, (self.link.carried() - carried) / 1e6
        self.here, self.there = self.there, self.here
        return Switch(seconds, megabytes, heartbeat.longest_silence(), [(at - began, said) for at, said in estimates])

    def _resume_at_a_terminal(self) -> list[tuple[float, float]]:
        ours, theirs = os.openpty()
        process = self.there.start(
            [self.there.programs / "vmctl", "resume", "desk"], stdout=subprocess.DEVNULL, stderr=theirs
        )
        os.close(theirs)
        estimates = []
        shown = ""
        with open(ours, "rb", 0) as terminal, contextlib.suppress(OSError):
            while text := terminal.read(4096).decode():
                shown += text
                for left in re.findall(r", ([\d a-z.]+) left", text):
                    parts = re.findall(r"([\d.]+) (ms|s|min|h)\b", left)
                    said = sum(
                        float(count) * {"ms": 0.001, "s": 1, "min": 60, "h": 3600}[unit] for count, unit in parts
                    )
                    estimates.append((time.monotonic(), said))
        assert process.wait() == 0 and "slower way" not in shown, shown
        return estimates

    def switch(self) -> Switch:
        return self._measure(self._resume_at_a_terminal)

    def migrate(self) -> Switch:
        side = self.fleet.machines.index(self.here)
        way = ["--migrateuri", f"tcp://{HOST}:{self.link.forward(0, side)}", "--listen-address", NEXT_HOST]
        target = f"qemu+unix:///session?socket={self.there.folder}/libvirt/libvirt-sock"

        def move() -> list[tuple[float, float]]:
            virsh(self.here, "migrate", "--live", "--unsafe", *way, "desk", target)
            return []

        return self._measure(move)

    def switch_after_a_break(self) -> Switch:
        self.work_for(60)
        time.sleep(60)
        return self.switch()


def stock_on(profile: Profile) -> Switch:
    with Fleet() as fleet:
        commute = Commute(fleet)
        commute.boot_stock()
        commute.shape(profile)
        time.sleep(30)
        return commute.migrate()


def at_wan_rate(stock: Switch) -> float:
    return stock.megabytes * 8e6 / WAN.bits_per_second


@row
def desktop_stock(runs: int) -> Iterator[Figure]:
    """WAN: stock migration of the browsing desktop, beside its own bytes at the link's rate, which stand in for it"""
    moves = [stock_on(WAN) for _ in range(runs)]
    yield Figure("stock: time", "s", [m.seconds for m in moves], "its bytes", [at_wan_rate(m) for m in moves], "1x")


def switches_of_a_day() -> dict[str, Switch]:
    with Fleet() as fleet:
        commute = Commute(fleet)
        commute.boot()
        time.sleep(30)
        moves = {"first visit": commute.switch(), "straight back": commute.switch()}
        commute.set_warm_memory(True)
        commute.guest.set_working(commute.here, True)
        commute.await_rounds(2)
        time.sleep(100)  # two thirds of the usual time between rounds
        moves["warm, in the middle of work"] = commute.switch()
        moves["warm, idle for a minute"] = commute.switch_after_a_break()
        commute.shape(LAN)
        moves["LAN, warm"] = commute.switch_after_a_break()
        return moves


def switch_of_large_guest() -> tuple[Switch, float]:
    """It has four times as much in use. This also returns the agents' peak memory."""
    with Fleet() as fleet:
        commute = Commute(fleet, memory_gib=8)
        commute.boot()
        commute.guest.shell(commute.here, "guest_helper hold 2500")
        commute.link.shape(UNSHAPED)
        commute.switch()
        commute.shape(WAN)
        commute.set_warm_memory(True)
        return commute.switch_after_a_break(), max(machine.memory_kib("VmHWM") for machine in fleet.machines) / 1024


@row
def desktop_switch(runs: int) -> Iterator[Figure]:
    """WAN and LAN: a day's switches of the browsing desktop"""
    stock, days = zip(*[(stock_on(LAN), switches_of_a_day()) for _ in range(runs)])
    for kind, times in zip(days[0], (11, 80, 50, 100, 5)):
        moves = [day[kind] for day in days]
        theirs = [each.seconds if kind.startswith("LAN") else at_wan_rate(each) for each in stock]
        yield Figure(f"{kind}: time", "s", [m.seconds for m in moves], "stock", theirs, f"at most {1 / times:.3g}x")
        yield Figure(f"{kind}: bytes", "MB", [m.megabytes for m in moves], "stock", [s.megabytes for s in stock])
        yield Figure(f"{kind}: silence", "s", [m.silence for m in moves], "the bound", [0.3], "1x")
        yield Figure(f"{kind}: estimate", "x", [m.worst_estimate() for m in moves], "the bound", [2], "1x")
    large, peaks = zip(*[switch_of_large_guest() for _ in range(runs)])
    small = [day["warm, idle for a minute"].seconds for day in days]
    yield Figure("8 GiB, warm, idle: time", "s", [m.seconds for m in large], "2 GiB", small, "at most 1.5x")
    yield Figure("8 GiB, warm, idle: silence", "s", [m.silence for m in large], "the bound", [0.3], "1x")
    yield Figure("8 GiB: the agents' peak memory", "MiB", peaks, "the bound", [300], "1x")


def counted_commute(fleet: Fleet) -> Commute:
    """It has booted, warm memory is on, and each machine's writes can be counted."""
    commute = Commute(fleet, own_devices=True)
    commute.boot()
    commute.set_warm_memory(True)
    return commute


@row
def desktop_at_rest(runs: int) -> Iterator[Figure]:
    """WAN: what that desktop costs the link and the disks while nobody uses it"""
    with Fleet() as fleet:
        commute = counted_commute(fleet)
        commute.await_rounds()
        time.sleep(300)  # Firefox tidies up for minutes after the person has left

        began, carried = time.monotonic(), commute.link.carried()
        first = [device_writes(machine) for machine in fleet.machines]
        time.sleep(420)

        # An idle guest gets a round each hour at the latest. A short max_lag brings that on.
        sums, before = page_sums(commute.there), [device_writes(machine) for machine in fleet.machines]
        commute.here("config", "set", "max_lag", "1s")
        commute.await_rounds()
        commute.here("config", "set", "max_lag", "10m")
        after = [device_writes(machine) for machine in fleet.machines]
        traffic = [(commute.link.carried() - carried) / 1e6 * DAY_SECONDS / (time.monotonic() - began)]
        changed = [sum(old != new for old, new in zip(sums, page_sums(commute.there))) * 4096 / 1e6]
        yield Figure("all traffic in 8 idle hours", "MB", traffic, "the bound", [60], "1x")
        for machine, earliest, earlier, later in zip(fleet.machines, first, before, after):
            yield Figure(f"a round: writes on {machine.name}", "MB", [later - earlier], "what changed", changed, "3x")
            yield Figure("all writes there before it", "MB", [earlier - earliest], "the round's", [later - earlier])


@row
def desktop_at_work(runs: int) -> Iterator[Figure]:
    """WAN: what that desktop costs the link while the person works, and what its suspend costs the disks"""
    with Fleet() as fleet:
        commute = counted_commute(fleet)
        commute.guest.set_working(commute.here, True)
        commute.await_rounds(2)
        carried = commute.link.carried()
        seconds = timed(lambda: commute.await_rounds(3))
        at_work = [(commute.link.carried() - carried) / 1e6 * DAY_SECONDS / seconds]
        yield Figure("all traffic in 8 hours at work", "MB", at_work, "the bound", [1500], "1x")

        commute.guest.set_working(commute.here, False)
        time.sleep(120)
        zeroes = zlib.crc32(bytes(4096))
        in_use = [sum(each != zeroes for each in page_sums(commute.here)) * 4096 / 1e6]
        before = [device_writes(machine) for machine in fleet.machines]
        commute.here("suspend", "desk")
        commute.there("sync", "desk")
        for machine, earlier in zip(fleet.machines, before):
            written = [wait_until_steady(lambda: int(device_writes(machine)), 10) - earlier]
            yield Figure(f"a suspend: writes on {machine.name}", "MB", written, "memory in use", in_use, "0.33x")
