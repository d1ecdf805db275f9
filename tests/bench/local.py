"""One machine, beside servers that do not replicate."""

import statistics
from collections.abc import Callable, Iterator

from tests.bench.measure import Figure, fio, row, settle, timed, wait_until_steady
from tests.support.data import noise
from tests.support.fleet import Fleet, GiB, Machine, MiB, until

SIZE = "1G"
JOBS = {
    "1 MiB sequential read, depth 4": "--rw=read --bs=1M --iodepth=4",
    "1 MiB sequential write, depth 4": "--rw=write --bs=1M --iodepth=4",
    "4 KiB random read, depth 16": "--rw=randread --bs=4k --iodepth=16",
    "4 KiB random write, depth 16": "--rw=randwrite --bs=4k --iodepth=16",
    "4 KiB random read, depth 1": "--rw=randread --bs=4k --iodepth=1",
    "4 KiB write and flush": "--rw=randwrite --bs=4k --iodepth=1 --fsync=1",
}


def fill(machine: Machine, uri: str) -> str:
    fio(machine, uri, f"--rw=write --bs=1M --size={SIZE} --refill_buffers --end_fsync=1")
    return uri


def start_vmroam(machine: Machine) -> str:
    machine("create", "desk", "--size", SIZE)
    return fill(machine, machine("attach", "desk")["uri"])


def start_server(machine: Machine, name: str, kind: str, size: str) -> str:
    """Serves a new image, and returns its URI."""
    image, socket = (machine.folder / f"{name.split()[0]}-{kind}.{ending}" for ending in ("img", "sock"))
    machine.run(["qemu-img", "create", "-f", kind, image, size])
    if name == "nbdkit file":
        machine.start(["nbdkit", "-f", "-U", socket, "file", f"file={image}"])
    else:
        machine.start(["qemu-nbd", "-t", "-f", kind, "--cache=writeback", "-k", socket, image])
    until(socket.exists, f"{name} listens")
    return f"nbd+unix:///?socket={socket}"


def start_servers(machine: Machine) -> dict[str, str]:
    """URIs by name. Each disk is written once in full."""
    uris = {"vmroam": start_vmroam(machine)}
    for name, kind in [("nbdkit file", "raw"), ("qemu-nbd raw", "raw"), ("qemu-nbd qcow2", "qcow2")]:
        uris[name] = fill(machine, start_server(machine, name, kind, SIZE))
    return uris


def speed(machine: Machine, uri: str, job: str, seconds: int = 3) -> float:
    settle()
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
                    if name == "vmroam" and "write" in job:
                        wait_until_steady(home.store_bytes, 6)  # so that no other is measured beside our compaction
            ours = samples.pop("vmroam")
            figures = [Figure(measure, unit_of(job), ours, name, theirs) for name, theirs in samples.items()]
            beside_nbdkit.append(figures[0].ratio())
            yield from figures
        mean = statistics.geometric_mean(beside_nbdkit)
        yield Figure("geometric mean of the six", "", [mean], "nbdkit file", [1], "at least 1.5x")


@row
def long_write(runs: int) -> Iterator[Figure]:
    """8 GiB in order onto a new disk, until a flush has returned, beside nbdkit"""

    def rate(is_ours: bool) -> float:
        with Fleet() as fleet:
            [home] = fleet.add("home")
            if is_ours:
                home("create", "desk", "--size", "8G")
                uri = home("attach", "desk")["uri"]
            else:
                uri = start_server(home, "nbdkit file", "raw", "8G")
            settle()
            seconds = timed(lambda: fio(home, uri, "--rw=write --bs=1M --iodepth=4 --size=8G --end_fsync=1"))
            return 8 * GiB / 1e6 / seconds

    ours, theirs = zip(*[(rate(True), rate(False)) for _ in range(runs)])
    yield Figure("8 GiB and a flush", "MB/s", ours, "nbdkit file", theirs, "at least 0.9x")


@row
def aged_fio(runs: int) -> Iterator[Figure]:
    """the same jobs on a fresh store, straight after ten minutes of random writes, and once that has settled"""
    with Fleet() as fleet:
        [home] = fleet.add("home")
        uri = start_vmroam(home)

        def speeds() -> dict[str, list[float]]:
            # Sequential writes would undo the ageing, so they come last.
            jobs = sorted(JOBS.items(), key=lambda entry: "--rw=write" in entry[1])
            return {measure: [speed(home, uri, job) for _ in range(runs)] for measure, job in jobs}

        def age(seconds: int) -> float:
            result = fio(
                home, uri, f"--rw=randwrite --bs=4k --iodepth=16 --size={SIZE} --time_based --runtime={seconds}"
            )
            return float(result["clat_ns"]["percentile"]["99.900000"] / 1e6)

        fresh = speeds()
        yield Figure("p99.9 of those ten minutes", "ms", [max(age(300), age(300))], "the bound", [100], "under 100 ms")
        compacting = speeds()
        age(30)
        wait_until_steady(home.store_bytes, 10)
        for stage, samples, target in [("compacting", compacting, "0.5x"), ("settled", speeds(), "0.8x")]:
            for measure, job in JOBS.items():
                yield Figure(f"{measure}, {stage}", unit_of(job), samples[measure], "fresh", fresh[measure], target)


@row
def scattered_read(runs: int) -> Iterator[Figure]:
    """a sequential read in the very moment after 20 s of random writes, when nothing has been put in order"""
    with Fleet() as fleet:
        [home] = fleet.add("home")
        uri = start_vmroam(home)
        measure, job = next(iter(JOBS.items()))

        def at_once() -> float:
            fio(home, uri, f"--rw=randwrite --bs=4k --iodepth=16 --size={SIZE} --time_based --runtime=20")
            return float(fio(home, uri, f"{job} --size={SIZE} --time_based --runtime=3")["bw_bytes"] / 1e6)

        fresh = [speed(home, uri, job) for _ in range(runs)]
        yield Figure(f"{measure}, scattered", "MB/s", [at_once() for _ in range(runs)], "fresh", fresh, "0.5x")


@row
def qemu_bench(runs: int) -> Iterator[Figure]:
    """`qemu-img bench` through our socket, beside a local qcow2 file, and that file through a socket"""
    with Fleet() as fleet:
        [home] = fleet.add("home")
        uris = start_servers(home)
        local = home.folder / "local.qcow2"
        home.run(["qemu-img", "convert", "-O", "qcow2", uris["qemu-nbd qcow2"], local])
        disks = [("raw", uris["vmroam"]), ("qcow2", str(local)), ("raw", uris["qemu-nbd qcow2"])]
        jobs: dict[str, list[str]] = {"read": [], "write": ["-w"]}
        for name, options in jobs.items():

            def rate(kind: str, disk: str) -> float:
                words = ["qemu-img", "bench", *options, "-f", kind, "-t", "writeback", "-c", "100000", "-d", "16", disk]
                return 100_000 / float(home.run(words).stdout.split()[-2])

            ours, file, socket = zip(*[[rate(*disk) for disk in disks] for _ in range(runs)])
            yield Figure(f"QEMU's 4 KiB {name}s, depth 16", "/s", ours, "a local qcow2", file)
            yield Figure("that qcow2 through qemu-nbd's socket", "/s", socket, "a local qcow2", file)


@row
def import_export(runs: int) -> Iterator[Figure]:
    """a 1 GiB qcow2 image in and out, beside `qemu-img convert -t writeback`"""
    with Fleet() as fleet:
        [home] = fleet.add("home")
        image, copy = home.folder / "in.qcow2", home.folder / "out.qcow2"
        home.run(["qemu-img", "convert", "-O", "qcow2", fleet.file("in.raw", noise(64 * MiB) * 16), image])

        def rate(work: Callable[[], object]) -> float:
            copy.unlink(missing_ok=True)
            settle()
            return GiB / 1e6 / timed(work)

        convert = ["qemu-img", "convert", "-t", "writeback", "-O", "qcow2", str(image), str(copy)]
        samples = [
            [
                rate(lambda: home("import", f"vm{run}", image)),
                rate(lambda: home("export", f"vm{run}", copy)),
                rate(lambda: home.run(convert)),
            ]
            for run in range(runs)
        ]
        imports, exports, theirs = zip(*samples)
        yield Figure("import", "MB/s", imports, "qemu-img convert", theirs, "at least 0.8x")
        yield Figure("export", "MB/s", exports, "qemu-img convert", theirs, "at least 0.8x")
