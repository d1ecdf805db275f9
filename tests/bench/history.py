"""What snapshots, clones and rewriting cost."""

from collections.abc import Iterator

from tests.bench.local import SIZE, speed
from tests.bench.measure import Figure, fio, row, timed, wait_until_steady
from tests.bench.replication import scatter
from tests.support.data import noise, write
from tests.support.fleet import Fleet, GiB, KiB, Machine, MiB, connected


def times_of_snapshot_and_clone(size: int, pieces: int, runs: int) -> list[list[float]]:
    with Fleet() as fleet:
        [home] = fleet.add("home")
        home("create", "desk", "--size", size)
        scatter(home, size, 4 * KiB, pieces)
        return [
            [timed(lambda: home(*command, "desk", f"n{run}")) * 1000 for run in range(runs)]
            for command in (["snapshot", "create"], ["clone"])
        ]


@row
def snapshot(runs: int) -> Iterator[Figure]:
    """`vmctl snapshot create` and `vmctl clone`, of a large scattered disk and of a small one"""
    large, small = times_of_snapshot_and_clone(1024 * GiB, 100_000, runs), times_of_snapshot_and_clone(GiB, 100, runs)
    for name, ours, theirs in zip(["snapshot", "clone"], large, small):
        yield Figure(f"{name} of 1 TiB in 100,000 extents", "ms", ours, "1 GiB in 100", theirs, "under 100 ms")


def disk_with_history(home: Machine, vm: str, snapshots: bool) -> str:
    home("create", vm, "--size", SIZE)
    uri = str(home("attach", vm)["uri"])
    fio(home, uri, f"--rw=write --bs=1M --size={SIZE} --end_fsync=1")
    with connected(uri) as disk:
        for number in range(100):
            for part in range(64):
                disk.pwrite(noise(4 * KiB, number), (part * 4096 + number * 37) * 4 * KiB)
            if snapshots:
                home("snapshot", "create", vm, f"n{number}")
    return uri


@row
def snapshot_reads(runs: int) -> Iterator[Figure]:
    """reads of a disk with 100 snapshots, beside one that had the same writes and none"""
    with Fleet() as fleet:
        [home] = fleet.add("home")
        uris = [disk_with_history(home, "with", True), disk_with_history(home, "without", False)]
        job = "--rw=randread --bs=4k --iodepth=16"
        ours, theirs = zip(*[[speed(home, uri, job) for uri in uris] for _ in range(runs)])
        yield Figure("4 KiB random read with 100 snapshots", "/s", ours, "none", theirs, "at least 0.9x")


def space_after_rewrites(live_mib: int) -> float:
    with Fleet() as fleet:
        [home] = fleet.add("home")
        home("create", "desk", "--size", live_mib * MiB)
        with home.attached("desk") as disk:
            for number in range(31):
                write(disk, noise(MiB, number) * live_mib)
                if number == 0:
                    home("snapshot", "create", "desk", "first")
        return wait_until_steady(home.store_bytes, 8) / MiB  # longer than a disk takes to count as quiet


@row
def rewrites(runs: int) -> Iterator[Figure]:
    """the store after a snapshot and 30 full rewrites of 256 MiB, automatic history included"""
    sizes = [space_after_rewrites(256) for _ in range(runs)]
    yield Figure("store after 30 rewrites", "MiB", sizes, "live and pinned", [512], "at most 1.3x")
