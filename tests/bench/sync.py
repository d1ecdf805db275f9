"""How much of a link a sync uses."""

import json
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import zmq

from tests.bench.measure import Figure, fio, row, settle, timed
from tests.support.data import noise
from tests.support.fleet import FIBRE, HOST, LAN, SLOW_WAN, WAN, Fleet, Link, Machine, MiB, Profile, until


def apart(fleet: Fleet, image: Path, profile: Profile | None) -> tuple[Machine, Machine, Link | None]:
    """Only home has the image, and the link is metered."""
    home, work = fleet.add("home", "work")
    link = fleet.separate([home], [work], profile) if profile else None
    work("peer", "set", "home", "--link", "metered")
    home("import", "desk", image)
    settle()
    return home, work, link


def time_sync(work: Machine) -> float:
    return timed(lambda: (work("peer", "set", "home", "--link", "auto"), work("sync", "desk")))


def sync_rate(size: int, profile: Profile | None) -> float:
    """In Mbit/s of data that neither compresses nor repeats, until it is durable."""
    with Fleet() as fleet:
        return size * 8 / 1e6 / time_sync(apart(fleet, fleet.file("disk.raw", noise(size)), profile)[1])


def link_rows(profiles: list[tuple[str, Profile, int]], runs: int) -> Iterator[Figure]:
    for name, profile, size_mib in profiles:
        rates = [sync_rate(size_mib * MiB, profile) for _ in range(runs)]
        link = [profile.bits_per_second / 1e6]
        yield Figure(f"{name}: first sync of {size_mib} MiB", "Mbit/s", rates, "the link", link, "at least 0.9x")


@row
def wan_sync(runs: int) -> Iterator[Figure]:
    """a first sync on WAN, slow WAN and fibre"""
    return link_rows([("WAN", WAN, 48), ("slow WAN", SLOW_WAN, 16), ("fibre", FIBRE, 768)], runs)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def time_rsync(there: Machine, link: Link, image: Path) -> float:
    port = free_port()
    config = there.fleet.file("rsyncd.conf", f"use chroot = no\n[there]\npath = {there.folder}\nread only = no\n")
    there.start(["rsync", "--daemon", "--no-detach", f"--config={config}", f"--address={HOST}", f"--port={port}"])
    until(lambda: listens(port), "rsync listens")
    return timed(
        lambda: there.run(["rsync", "--sparse", "--fsync", image, f"rsync://{HOST}:{link.forward(port)}/there"])
    )


def time_mirror(there: Machine, link: Link, image: Path) -> float:
    port, target, monitor = free_port(), there.folder / "mirror.raw", there.folder / "qmp"
    there.run(["truncate", "-r", image, target])
    there.start(["qemu-nbd", "-t", "-f", "raw", "--discard=unmap", "--cache=writeback", "-b", HOST, "-p", port, target])
    until(lambda: listens(port), "qemu-nbd listens")
    to = f"nbd,node-name=to,discard=unmap,server.type=inet,server.host={HOST},server.port={link.forward(port)}"
    there.start(
        ["qemu-storage-daemon", "--blockdev", f"file,node-name=from,filename={image}", "--blockdev", to]
        + ["--chardev", f"socket,id=qmp,path={monitor},server=on,wait=off", "--monitor", "qmp"]
    )
    with socket.socket(socket.AF_UNIX) as qmp:
        until(lambda: qmp.connect_ex(str(monitor)) == 0, "QEMU listens")
        mirror = {"job-id": "job", "device": "from", "target": "to", "sync": "full"}
        began = time.monotonic()
        for command in [{"execute": "qmp_capabilities"}, {"execute": "blockdev-mirror", "arguments": mirror}]:
            qmp.sendall(json.dumps(command).encode())
        assert "READY" in next(line for line in qmp.makefile() if "BLOCK_JOB_READY" in line or '"error"' in line)
        return time.monotonic() - began


@row
def lan_sync(runs: int) -> Iterator[Figure]:
    """a first sync on LAN: of noise, and of an ext4 image of /usr/include beside rsync and blockdev-mirror"""
    yield from link_rows([("LAN", LAN, 1024)], runs)
    samples = []
    for _ in range(runs):
        with Fleet() as fleet:
            image = fleet.folder / "disk.raw"
            subprocess.run(
                ["/usr/sbin/mkfs.ext4", "-q", "-d", "/usr/include", image, "1G"], check=True, stdout=subprocess.DEVNULL
            )
            _, work, link = apart(fleet, fleet.give(image), LAN)
            assert link
            samples.append([time_sync(work), time_rsync(work, link, image), time_mirror(work, link, image)])
    ours, rsync, mirror = zip(*samples)
    yield Figure("LAN: first sync of a file system", "s", ours, "rsync --sparse", rsync, "below 1x")
    yield Figure("LAN: first sync of a file system", "s", ours, "blockdev-mirror", mirror, "below 1x")


def curve_rate(size: int) -> float:
    message, count = noise(MiB // 4), size * 4 // MiB
    with zmq.Context() as near, zmq.Context() as far, near.socket(zmq.PUSH) as push, far.socket(zmq.PULL) as pull:
        push.curve_serverkey, pull.curve_secretkey = zmq.curve_keypair()
        push.curve_publickey, push.curve_secretkey = zmq.curve_keypair()
        pull.curve_server = True
        push.sndhwm = pull.rcvhwm = 32
        push.connect(f"tcp://{HOST}:{pull.bind_to_random_port(f'tcp://{HOST}')}")
        sender = threading.Thread(target=lambda: [push.send(message, copy=False) for _ in range(count)])
        sender.start()
        seconds = timed(lambda: all(pull.recv(copy=False) is not None for _ in range(count)))
        sender.join()
    return size * 8 / 1e6 / seconds


@row
def loopback_sync(runs: int) -> Iterator[Figure]:
    """a first sync with no link in the way, beside a bare ZeroMQ CURVE stream"""
    ours, theirs = zip(*[(sync_rate(1024 * MiB, None), curve_rate(1024 * MiB)) for _ in range(runs)])
    yield Figure("loopback: first sync of 1 GiB", "Mbit/s", ours, "bare CURVE", theirs, "at least 0.7x")


def far_read_rate(round_trip_ms: float) -> float:
    with Fleet() as fleet:
        _, work, _ = apart(fleet, fleet.file("disk.raw", noise(1024 * MiB)), Profile(1e12, round_trip_ms, 20))
        work("peer", "set", "home", "--link", "auto", "--limit", "1K")
        settle()
        return float(
            fio(work, work("attach", "desk")["uri"], "--rw=read --bs=1M --iodepth=4 --size=1G")["bw_bytes"] / 1e6
        )


@row
def far_read(runs: int) -> Iterator[Figure]:
    """a sequential read of a disk that is not here, with the background pull held back"""
    far, near = zip(*[(far_read_rate(25), far_read_rate(0)) for _ in range(runs)])
    yield Figure("sequential read from afar, 25 ms", "MB/s", far, "0 ms", near, "at least 0.8x")
