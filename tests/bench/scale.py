"""What the daemons cost when they are idle, and when there is much of everything."""

import time
from collections.abc import Iterator
from pathlib import Path

import nbd

from tests.bench.measure import Figure, fio, row, settle, timed
from tests.support.fleet import LAN, Fleet, Machine, connected, until


def write_extents(machine: Machine, count: int, piece: int = 4096) -> str:
    """In random order, and nearly all apart."""
    machine("create", "desk", "--size", count * piece * 32)
    uri = str(machine("attach", "desk")["uri"])
    size = count * piece
    fio(machine, uri, f"--rw=randwrite --bs={piece} --iodepth=16 --size={size * 32} --io_size={size} --end_fsync=1")
    return uri


def time_restart(machine: Machine, uri: str) -> float:
    def serves() -> bool:
        try:
            with connected(uri) as disk:
                return bool(disk.pread(512, 0))
        except nbd.Error:
            return False

    machine.kill()
    began = time.monotonic()
    starting = machine.begin("up")
    until(serves, "the agent serves again")
    seconds = time.monotonic() - began
    starting.communicate()
    return seconds


@row
def million(runs: int) -> Iterator[Figure]:
    """a million extents: a restart after a kill, and memory while a peer syncs"""
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        work("down")
        uri = write_extents(home, 1_000_000)
        restarts = [time_restart(home, uri) for _ in range(runs)]
        yield Figure("a million extents: kill to first read", "s", restarts, "the bound", [2], "at most 2 s")
        work("up")
        work("sync", "desk")
        for machine, role in [(home, "sender"), (work, "receiver")]:
            peak = [machine.memory_kib("VmHWM") / 1024]
            yield Figure(f"a million extents: peak memory of the {role}", "MiB", peak, "the bound", [200], "200 MiB")


def processor_seconds(pid: int | None) -> float:
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def bytes_written(pid: int | None) -> int:
    return int(Path(f"/proc/{pid}/io").read_text().split("\nwrite_bytes:")[1].split()[0])


@row
def idle(runs: int) -> Iterator[Figure]:
    """an agent of three, with a stopped VM, for 20 s at a time"""
    with Fleet() as fleet:
        home, *others = fleet.add("home", "work", "laptop")
        link = fleet.separate([home], others, LAN)
        write_extents(home, 1000)
        home("detach", "desk")
        time.sleep(12)  # until the stores have been tidied

        def counters() -> list[float]:
            pids = [home.pid(), home.pid("directory")]
            return [100 * processor_seconds(pids[0]), link.carried() / 1000, sum(map(bytes_written, pids))]

        samples = []
        for _ in range(runs):
            before = counters()
            time.sleep(20)
            samples.append([(after - then) / 20 for after, then in zip(counters(), before)])
        processor, network, disk = zip(*samples)
        yield Figure("idle: an agent's processor", "% of a core", processor, "the bound", [0.1], "under 0.1%")
        yield Figure("idle: both ways to its two peers", "kB/s", network, "the bound", [1], "under 1 kB/s")
        yield Figure("idle: writes of agent and directory", "B/s", disk, "one byte", [1], "none")
        yield Figure("idle: an agent's memory", "MiB", [home.memory_kib() / 1024], "the bound", [40], "40 MiB")


USUAL = {"piece": 4096, "extents": 10_000, "snapshots": 10, "machines": 2}


def costs(piece: int, extents: int, snapshots: int, machines: int) -> list[float]:
    """Seconds until all have all, the processor time and messages of all agents meanwhile, the first machine's memory,
    and the first read on one that has no blocks."""
    with Fleet() as fleet:
        home, *others = fleet.add(*(f"m{number}" for number in range(machines)))
        for other in others:
            other("peer", "set", home.name, "--link", "metered")
        write_extents(home, extents, piece)
        home("detach", "desk")
        for number in range(snapshots):
            home("snapshot", "create", "desk", f"s{number}")
        offset = home("blocks", "desk", "--length", piece * 2000)["ranges"][0]["offset"]
        settle()
        with others[0].attached("desk") as disk:
            first_read = timed(lambda: disk.pread(4096, offset))

        def sync() -> None:
            for other in others:
                other("peer", "set", home.name, "--link", "auto")
            for other in others:
                other("sync", "desk")

        def spent() -> list[float]:
            messages = sum(
                peer["sent_messages"] for each in fleet.machines for peer in each.ask("peers")["result"]["peers"]
            )
            return [sum(processor_seconds(each.pid()) for each in fleet.machines), messages]

        before = spent()
        seconds = timed(sync)
        processor, messages = (now - then for now, then in zip(spent(), before))
        return [seconds, processor, messages, home.memory_kib("VmHWM") / 1024, first_read * 1000]


@row
def tenfold(runs: int) -> Iterator[Figure]:
    """ten times the data, extents, snapshots or machines of a fleet of two, with 10,000 blocks and 10 snapshots"""
    usual = list(zip(*[costs(**USUAL) for _ in range(runs)]))
    for key, name in zip(USUAL, ["data", "extents", "snapshots", "machines"]):
        larger = zip(*[costs(**{**USUAL, key: USUAL[key] * 10}) for _ in range(runs)])
        # Twenty machines are nineteen receivers, where two are one.
        linear = "at most 19x" if key == "machines" else "at most 10x"
        kinds = [("sync", "s", linear), ("processor", "s", linear), ("messages", "", linear)]
        kinds += [("memory", "MiB", linear), ("first read", "ms", "the same")]
        for (measure, unit, target), ours, theirs in zip(kinds, larger, usual):
            yield Figure(f"10x the {name}: {measure}", unit, ours, "usual", theirs, target)
