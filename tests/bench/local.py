"""One machine, beside servers that do not replicate."""

import os
import statistics
from collections.abc import Iterator

from tests.bench.measure import Figure, fio, row
from tests.support.fleet import Fleet, Machine, until

SIZE = "1G"
JOBS = {
    "1 MiB sequential read, depth 4": "--rw=read --bs=1M --iodepth=4",
    "1 MiB sequential write, depth 4": "--rw=write --bs=1M --iodepth=4",
    "4 KiB random read, depth 16": "--rw=randread --bs=4k --iodepth=16",
    "4 KiB random write, depth 16": "--rw=randwrite --bs=4k --iodepth=16",
    "4 KiB random read, depth 1": "--rw=randread --bs=4k --iodepth=1",
    "4 KiB write and flush": "--rw=randwrite --bs=4k --iodepth=1 --fsync=1",
}


def start_servers(machine: Machine) -> dict[str, str]:
    """URIs by name. Each disk is written once in full."""
    machine("create", "desk", "--size", SIZE)
    uris = {"vmroam": machine("attach", "desk")["uri"]}
    for name, kind in [("nbdkit file", "raw"), ("qemu-nbd raw", "raw"), ("qemu-nbd qcow2", "qcow2")]:
        image, socket = (machine.folder / f"{len(uris)}.{ending}" for ending in (kind, "sock"))
        machine.run(["qemu-img", "create", "-f", kind, image, SIZE])
        if name == "nbdkit file":
            machine.start(["nbdkit", "-f", "-U", socket, "file", f"file={image}"])
        else:
            machine.start(["qemu-nbd", "-t", "-f", kind, "--cache=writeback", "-k", socket, image])
        until(socket.exists, f"{name} listens")
        uris[name] = f"nbd+unix:///?socket={socket}"
    for uri in uris.values():
        fio(machine, uri, f"--rw=write --bs=1M --size={SIZE} --refill_buffers --end_fsync=1")
    return uris


def speed(machine: Machine, uri: str, job: str, seconds: int = 3) -> float:
    os.sync()  # so that nobody pays for the one before
    result = fio(machine, uri, f"{job} --size={SIZE} --time_based --runtime={seconds}")
    return float(result["bw_bytes"] / 1e6 if "bs=1M" in job else result["iops"])


def unit_of(job: str) -> str:
    return "MB/s" if "bs=1M" in job else "/s"


@row
def local_fio(runs: int) -> Iterator[Figure]:
    """fio's nbd engine, beside nbdkit and qemu-nbd"""
    with Fleet() as fleet:
        [home] = fleet.add("home")
        uris = start_servers(home)
        beside_nbdkit = []
        for measure, job in JOBS.items():
            samples: dict[str, list[float]] = {name: [] for name in uris}
            for _ in range(runs):
                for name, uri in uris.items():
                    samples[name].append(speed(home, uri, job))
            ours = samples.pop("vmroam")
            figures = [Figure(measure, unit_of(job), ours, name, theirs) for name, theirs in samples.items()]
            beside_nbdkit.append(figures[0].ratio())
            yield from figures
        yield Figure("geometric mean of the six", "", [statistics.geometric_mean(beside_nbdkit)], "nbdkit file", [1])
