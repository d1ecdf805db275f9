"""Fleets behind shaped links, with NBD clients for guests."""

import random
import socket
import threading
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from tests.bench.measure import Figure, fio, percentile, row, timed, wait_until_steady
from tests.support.data import noise, write
from tests.support.fleet import HOST, LAN, WAN, Fleet, GiB, KiB, Link, Machine, MiB, connected, until


def scatter(machine: Machine, size: int, piece: int, count: int, seed: int = 0) -> dict[int, bytes]:
    """Writes `count` pieces at random places of the disk."""
    data = noise(piece * count, seed)
    places = random.Random(seed).sample(range(size // piece), count)
    pieces = {place * piece: data[index * piece : (index + 1) * piece] for index, place in enumerate(places)}
    with machine.attached("desk") as disk:
        for offset, contents in pieces.items():
            disk.pwrite(contents, offset)
    machine("detach", "desk")
    return pieces


def time_first_byte(size: int) -> float:
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        fleet.separate([home], [work], WAN)
        home("create", "desk", "--size", size)
        offset, contents = max(scatter(home, size, 64 * KiB, 2000).items())
        began = time.monotonic()
        with work.attached("desk") as disk:
            assert disk.pread(512, offset) == contents[:512]
            return (time.monotonic() - began) * 1000


@row
def first_byte(runs: int) -> Iterator[Figure]:
    """WAN: from `vmctl attach` to the first right byte of a disk that is elsewhere"""
    small, large = zip(*[(time_first_byte(GiB), time_first_byte(1024 * GiB)) for _ in range(runs)])
    yield Figure("WAN: attach to first byte, 1 GiB", "ms", small, "round trip", [WAN.round_trip_ms], "at most 1 s")
    yield Figure("WAN: attach to first byte, 1 TiB", "ms", large, "1 GiB", small, "the same")


def lags_while_writing(home: Machine, seconds: float) -> tuple[list[float], list[float]]:
    """In ms: from each flush until both peers have a complete checkpoint cut after it, and the flush itself."""
    flushed: list[float] = []
    flush_times: list[float] = []
    uri = home("attach", "desk")["uri"]

    def guest() -> None:
        data = noise(4 * MiB)
        with connected(uri) as disk:
            began = time.monotonic()
            for step in range(int(seconds * 20e6 / (64 * KiB))):
                time.sleep(max(0, began + step * 64 * KiB / 20e6 - time.monotonic()))
                disk.pwrite(data[step % 64 * 64 * KiB :][: 64 * KiB], step % 8192 * 64 * KiB)
                if step % 11 == 10 and time.monotonic() - began < seconds - 1:
                    flush_times.append(timed(disk.flush) * 1000)
                    flushed.append(time.time())

    writer = threading.Thread(target=guest)
    writer.start()
    lags: list[float] = []
    while writer.is_alive():
        peers = [
            replica
            for replica in home.ask("status", vm="desk")["result"]["replicas"]
            if replica["machine"] != home.name
        ]
        held = min(datetime.fromisoformat(peer["checkpoint_time"]).timestamp() for peer in peers)
        lags += [(time.time() - at) * 1000 for at in flushed[len(lags) :] if at <= held]
        time.sleep(0.01)
    assert len(lags) == len(flushed), "a peer fell a second behind"
    return lags, flush_times


@row
def lan_lag(runs: int) -> Iterator[Figure]:
    """LAN, two peers, 20 MB/s: from a flush until both hold it as a complete checkpoint"""
    with Fleet() as fleet:
        home, *peers = fleet.add("home", "work", "laptop")
        fleet.separate([home], peers, LAN)
        home("create", "desk", "--size", "1G")
        for peer in peers:
            peer("sync", "desk")
        lags, flushes = zip(*[[percentile(each, 99) for each in lags_while_writing(home, 12)] for _ in range(runs)])
        yield Figure(
            "LAN: flush until two peers hold it, p99", "ms", lags, "the local flush", flushes, "at most 250 ms"
        )


def write_latency(with_peer: bool) -> float:
    with Fleet() as fleet:
        home, *peers = fleet.add(*["home", "work"][: 1 + with_peer])
        home("create", "desk", "--size", "1G")
        uri = home("attach", "desk")["uri"]
        for peer in peers:
            fleet.enter_context(peer.frozen())
        return float(
            fio(home, uri, "--rw=randwrite --bs=4k --size=256M --time_based --runtime=8")["lat_ns"]["mean"] / 1e3
        )


@row
def stalled_peer(runs: int) -> Iterator[Figure]:
    """the guest's write latency from the moment that a LAN peer stalls"""
    stalled, alone = zip(*[(write_latency(True), write_latency(False)) for _ in range(runs)])
    yield Figure("4 KiB write with a stalled peer, mean", "µs", stalled, "no peers", alone, "at most 1.1x")


def echo_delays(link: Link, seconds: float) -> list[float]:
    """The round trips, in ms, of somebody else's small messages on the same link."""
    with socket.create_server((HOST, 0)) as server:
        with socket.create_connection((HOST, link.forward(server.getsockname()[1]))) as near, server.accept()[0] as far:
            delays = []
            for _ in range(int(seconds / 0.06)):
                began = time.monotonic()
                near.sendall(b"?")
                far.sendall(far.recv(1))
                near.recv(1)
                delays.append((time.monotonic() - began) * 1000)
            return delays


@row
def wan_pull(runs: int) -> Iterator[Figure]:
    """WAN: misses, other traffic and the use of the link while the background pull runs"""
    misses, used, busy, idle = [], [], [], []
    for run in range(runs):
        with Fleet() as fleet:
            home, work = fleet.add("home", "work")
            link = fleet.separate([home], [work], WAN)
            idle.append(percentile(echo_delays(link, 2), 95))
            home("import", "desk", fleet.file("disk.raw", noise(256 * MiB)))
            with work.attached("desk") as disk:
                busy.append(percentile(echo_delays(link, 8), 95))
                blocks = random.Random(run).sample(range(128 * 256, 256 * 256, 64), 150)
                before, began = link.sent(0), time.monotonic()
                misses.append(
                    percentile([timed(lambda: disk.pread(4 * KiB, at * 4 * KiB)) * 1000 for at in blocks], 95)
                )
                used.append((link.sent(0) - before) * 8 / (time.monotonic() - began) / 1e6)
    yield Figure("WAN: 4 KiB miss during the pull, p95", "ms", misses, "round trip", [WAN.round_trip_ms], "at most 2x")
    yield Figure(
        "WAN: use of the link meanwhile", "Mbit/s", used, "the link", [WAN.bits_per_second / 1e6], "at least 0.85x"
    )
    yield Figure("WAN: others' round trip during the pull, p95", "ms", busy, "idle link", idle, "at most 25 ms more")


def bytes_to_site(machines: int) -> float:
    with Fleet() as fleet:
        home, *far = fleet.add(*["home", "work", "laptop"][: 1 + machines])
        link = fleet.separate([home], far, WAN)
        home("import", "desk", fleet.file("disk.raw", noise(16 * MiB)))
        for seed in (1, 2):
            until(lambda: all(replica["current"] for replica in home("status", "desk")["replicas"]), "all have it", 120)
            if seed == 1:
                scatter(home, 16 * MiB, 16 * KiB, 256, seed)
        return link.carried() / 1e6


@row
def gateway(runs: int) -> Iterator[Figure]:
    """WAN bytes for two machines at the far site"""
    two, one = zip(*[(bytes_to_site(2), bytes_to_site(1)) for _ in range(runs)])
    yield Figure("WAN bytes, two machines at the far site", "MB", two, "one", one, "at most 1.1x")


def bytes_read_by(machine: Machine) -> int:
    return int(Path(f"/proc/{machine.pid()}/io").read_text().split()[1])


@row
def small_change(runs: int) -> Iterator[Figure]:
    """4 MiB changed in a 50 GiB disk that holds 1 GiB"""
    with Fleet() as fleet:
        home, work = fleet.add("home", "work")
        home("create", "desk", "--size", "50G")
        with home.attached("desk") as disk:
            for part in range(64):
                write(disk, noise(16 * MiB, part), part * 800 * MiB)
        work("sync", "desk")
        link = fleet.separate([home], [work], WAN)
        sent, read = [], []
        for run in range(runs + 1):  # the first has the index of hashes filled, once and for all
            wait_until_steady(lambda: bytes_read_by(home) // (4 * MiB), 2)
            before = link.carried(), bytes_read_by(home)
            scatter(home, 50 * GiB, 4 * KiB, 1024, 100 + run)
            work("sync", "desk")
            sent.append((link.carried() - before[0]) / MiB)
            read.append((bytes_read_by(home) - before[1]) / MiB)
    yield Figure("4 MiB changed in 50 GiB: bytes on the WAN", "MiB", sent[1:], "changed", [4], "at most 5 MiB")
    yield Figure("the same: bytes that the sender read", "MiB", read[1:], "the disk's data", [1024], "no scan")
