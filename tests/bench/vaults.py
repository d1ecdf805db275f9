"""Vaults, in a radosgw on loopback."""

import contextlib
import os
import random
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from tests.bench.guests import boot_files, read_at_boot
from tests.bench.measure import Figure, percentile, row, settle, timed, wait_until_steady
from tests.bench.scale import write_extents
from tests.support import buckets
from tests.support.browsing import BrowsingGuest
from tests.support.bucket_faults import Proxy
from tests.support.buckets import Bucket
from tests.support.data import noise, write
from tests.support.fleet import HOST, UNSHAPED, WAN, Fleet, GiB, KiB, Machine, MiB, Profile, until
from tests.support.guest import domain_xml, import_guest, start_libvirt, virsh
from tests.support.namespaces import Internet
from tests.support.vaults import Place, behind_link, commuters, in_bucket, in_folder, vault_of


def restic(machine: Machine, bucket: Bucket, *words: str | Path) -> None:
    env = {**bucket.env, "RESTIC_PASSWORD": "bench", "RESTIC_REPOSITORY": f"s3:{bucket.endpoint}/{bucket.name}/restic"}
    machine.run(["env", *(f"{key}={value}" for key, value in env.items()), "restic", "-q", *words])


def read_bytes(machine: Machine) -> int:
    return int(Path(f"/proc/{machine.pid()}/io").read_text().split()[1])


@row
def vault_changes(runs: int) -> Iterator[Figure]:
    """what 4 MiB of scattered writes to 256 MiB upload, beside restic on the image"""
    ours, theirs, read = [], [], []
    with Fleet() as fleet:
        bucket, link = behind_link(fleet, buckets.radosgw(fleet), UNSHAPED)
        (home,) = fleet.add("home")
        image = fleet.file("disk.raw", noise(256 * MiB))
        home("import", "desk", image)
        in_bucket(bucket).add(home)
        home("sync", "desk", "--to", "safe")
        restic(home, bucket, "init")
        restic(home, bucket, "backup", image)
        for run in range(runs):
            sent = link.sent(0)
            with home.attached("desk") as disk, image.open("r+b") as file:
                for block in random.Random(run).sample(range(65536), 1024):
                    disk.pwrite(noise(4 * KiB, run * 65536 + block), block * 4 * KiB)
                    file.seek(block * 4 * KiB)
                    file.write(noise(4 * KiB, run * 65536 + block))
            before = read_bytes(home)
            home("detach", "desk")
            home("sync", "desk", "--to", "safe")
            read.append((read_bytes(home) - before) / MiB)
            ours.append((link.sent(0) - sent) / MiB)
            sent = link.sent(0)
            restic(home, bucket, "backup", image)
            theirs.append((link.sent(0) - sent) / MiB)
    yield Figure("4 MiB of scattered writes: uploaded", "MiB", ours, "restic", theirs, "at most 5 MiB")
    yield Figure("the same: bytes that the agent read", "MiB", read, "the disk's data", [256], "no scan")


def transfer_times(size: int, profile: Profile | None) -> list[float]:
    """Our upload and download, and with no profile restic's too."""
    with Fleet() as fleet:
        bucket = buckets.radosgw(fleet)
        bucket = behind_link(fleet, bucket, profile)[0] if profile else bucket
        place = in_bucket(bucket)
        (home,) = fleet.add("home")
        image = fleet.file("disk.raw", noise(size))
        home("import", "desk", image)
        settle()
        seconds = [timed(lambda: (place.add(home), home("sync", "desk", "--to", "safe")))]
        home("down")
        new = fleet.stranger("new")
        settle()
        # `join` waits 1.5 s for machines that are off, and fetches nothing until that ends.
        place.join(new)
        left = new("status", "desk")["missing_bytes"]
        waited = timed(lambda: until(lambda: not new.ask("status", vm="desk")["result"]["missing_bytes"], "all", 600))
        seconds.append(waited * size / max(left, 1))
        if not profile:
            restic(home, bucket, "init")
            settle()
            seconds.append(timed(lambda: restic(home, bucket, "backup", image)))
            settle()
            seconds.append(timed(lambda: restic(home, bucket, "restore", "latest", "--target", "back")))
        return seconds


@row
def vault_transfer(runs: int) -> Iterator[Figure]:
    """a first upload and a full download: of 96 MiB on the WAN, and of 1 GiB unshaped beside restic"""
    for what, times in zip(["upload", "download"], zip(*[transfer_times(96 * MiB, WAN) for _ in range(runs)])):
        rates = [96 * MiB * 8 / 1e6 / seconds for seconds in times]
        yield Figure(f"WAN: first {what} of 96 MiB", "Mbit/s", rates, "the link", [20], "at least 0.9x")
    up, down, restic_up, restic_down = zip(*[transfer_times(GiB, None) for _ in range(runs)])
    yield Figure("unshaped: first upload of 1 GiB", "s", up, "restic", restic_up, "below 1x")
    yield Figure("unshaped: full download of 1 GiB", "s", down, "restic", restic_down, "below 1x")


def copy(source: socket.socket, target: socket.socket) -> None:
    with contextlib.suppress(OSError), source:
        while data := source.recv(MiB):
            target.sendall(data)


def serve(listener: socket.socket, port: int | None) -> None:
    """Joins each client to a port of HOST, or with none to itself."""
    with contextlib.suppress(OSError):
        while client := listener.accept()[0]:
            server = socket.create_connection((HOST, port)) if port else client
            for ends in {(client, server), (server, client)}:
                threading.Thread(target=copy, args=ends, daemon=True).start()


def upload_through_a_router(is_hurried: bool) -> tuple[float, float]:
    """Mbit/s, and the round trip of others in ms. link_relay would not do: it acknowledges all at once."""
    with Fleet() as fleet:
        bucket, internet = buckets.radosgw(fleet), Internet(fleet)
        provider, house = internet.public_host("provider", 1), internet.host_behind_nat("home", 2)
        internet.run(internet.router_of("home"), "tc qdisc add dev wan root tbf rate 20mbit burst 10k latency 150ms")
        internet.run(house, "ip route replace default via 192.168.2.1 congctl cubic")  # Debian's own choice
        for port, behind in [(80, bucket.port), (7, None)]:
            listener = fleet.enter_context(internet.socket_in(provider))
            listener.bind(("198.51.100.1", port))
            listener.listen()
            threading.Thread(target=serve, args=(listener, behind), daemon=True).start()
        other = fleet.enter_context(internet.socket_in(house))
        other.connect(("198.51.100.1", 7))
        home = fleet.stranger("home", internet.prefix(house))
        home.enter(home)
        Place(f"s3://{bucket.name}/pc", ["--endpoint", "http://198.51.100.1"], bucket.env).add(home)
        home("import", "desk", fleet.file("disk.raw", noise(64 * MiB)))
        began, trips = time.monotonic(), []
        if is_hurried:
            home.begin("sync", "desk", "--to", "safe")
        while not home.ask("status")["result"]["safe_to_power_off"]:
            trips.append(1000 * timed(lambda: (other.send(b"?"), other.recv(1))))
            time.sleep(0.05)
        return 64 * MiB * 8 / 1e6 / (time.monotonic() - began), percentile(trips, 95)


@row
def vault_pacing(runs: int) -> Iterator[Figure]:
    """a background upload through a router with 20 Mbit/s and a queue of 150 ms, beside a hurried one; it needs root"""
    if os.geteuid() != 0:
        print("vault-pacing is left out, since its network namespaces need root.", file=sys.stderr)
        return
    rates, trips = zip(*[upload_through_a_router(False) for _ in range(runs)])
    hurried_rates, hurried_trips = zip(*[upload_through_a_router(True) for _ in range(runs)])
    yield Figure("a background upload through a router", "Mbit/s", rates, "hurried", hurried_rates)
    yield Figure("others' round trip meanwhile, p95", "ms", trips, "hurried", hurried_trips)


def time_first_byte() -> tuple[float, float]:
    with Fleet() as fleet:
        bucket, link = behind_link(fleet, buckets.radosgw(fleet), UNSHAPED)
        place = in_bucket(bucket)
        home, _ = commuters(fleet, place)
        write_extents(home, 100_000, 10 * KiB + 512)
        with home.attached("desk") as disk:
            disk.pwrite(noise(4 * KiB), 1000 * MiB)
        home("down")
        link.shape(WAN)
        new = fleet.stranger("new")
        joining = timed(lambda: place.join(new))
        began = time.monotonic()
        with new.attached("desk") as disk:
            assert disk.pread(4 * KiB, 1000 * MiB) == noise(4 * KiB)
            return joining, time.monotonic() - began


@row
def vault_first_byte(runs: int) -> Iterator[Figure]:
    """WAN: a new machine, from attach to the first right byte of 1 GiB in 100,000 extents"""
    joining, attaching = zip(*[time_first_byte() for _ in range(runs)])
    yield Figure("WAN: a new machine, attach to first byte", "s", attaching, "its `join --vault`", joining, "2 s")


def time_vault_boot() -> float:
    with Fleet() as fleet:
        bucket, link = behind_link(fleet, buckets.radosgw(fleet), UNSHAPED)
        home, work = commuters(fleet, in_bucket(bucket))
        start_libvirt(home, work)
        import_guest(home, boot_files(), size="1G")
        home("resume", "desk")
        read_at_boot(home)
        home("stop", "desk")
        home("down")
        link.shape(WAN)
        began = time.monotonic()
        work("up")
        work("resume", "desk")
        read_at_boot(work)
        return time.monotonic() - began


def time_nbdkit_boot() -> float:
    """Its objects have 64 KiB, as our largest frames do."""
    with Fleet() as fleet:
        bucket, link = behind_link(fleet, buckets.radosgw(fleet), UNSHAPED)
        (home,) = fleet.add("home")
        start_libvirt(home)
        import_guest(home, boot_files(), vm="image", size="1G")
        image, path = fleet.folder / "image.raw", home.folder / "s3"
        with image.open("rb") as file:
            for number, data in enumerate(iter(lambda: file.read(64 * KiB), b"")):
                if any(data):
                    assert buckets.request(bucket, "PUT", f"/{bucket.name}/disk/{number:016x}", data)[0] == 200
        link.shape(WAN)
        plugin = ["S3", f"bucket={bucket.name}", "key=disk", "size=1G", "object-size=64K"]
        env = {**home.env, **bucket.env, "AWS_DEFAULT_REGION": bucket.region, "AWS_EC2_METADATA_DISABLED": "true"}
        home.start(["nbdkit", "-f", "-P", "ready", "-U", path, *plugin, f"endpoint-url={bucket.endpoint}"], env=env)
        until(lambda: (home.folder / "ready").exists(), "nbdkit listens")
        source = f"<source protocol='nbd'><host transport='unix' socket='{path}'/></source>"
        xml = domain_xml(fleet, image).replace("original", "desk").replace("disk type='file'", "disk type='network'")
        definition = fleet.file("s3.xml", xml.replace(f"<source file='{image}'/>", source))
        began = time.monotonic()
        virsh(home, "create", definition)
        read_at_boot(home)
        return time.monotonic() - began


@row
def vault_boot(runs: int) -> Iterator[Figure]:
    """WAN: a boot that reads 2,000 scattered files, with every block in the vault, beside nbdkit's S3 plugin"""
    ours, theirs = zip(*[(time_vault_boot(), time_nbdkit_boot()) for _ in range(runs)])
    yield Figure("WAN: boot that reads 2,000 files", "s", ours, "nbdkit S3", theirs, "at most 0.2x")


def cents_for(puts_and_lists: int, gets: int) -> float:
    return (500 * puts_and_lists + 40 * gets) / 1e6


def cents_spent(machine: Machine) -> float:
    requests = vault_of(machine)["requests"]
    return cents_for(requests["puts"] + requests["lists"], requests["gets"])


@row
def vault_requests(runs: int) -> Iterator[Figure]:
    """the requests of three idle minutes, and of five in which a disk is written every ten seconds"""
    with Fleet() as fleet:
        proxy = Proxy(fleet, buckets.radosgw(fleet))
        home, _ = commuters(fleet, in_bucket(proxy.bucket))
        home("create", "desk", "--size", "1G")
        with home.attached("desk") as disk:
            wait_until_steady(proxy.counts.total, 5)
            proxy.reset()
            time.sleep(180)
            yield Figure("requests while nothing changes", "/min", [proxy.counts.total() / 3], "a poll", [1], "1x")
            proxy.reset()
            for number in range(30):
                disk.pwrite(noise(64 * KiB, number), number * MiB)
                time.sleep(10)
        cents = [cents_for(proxy.counts["put"] + proxy.counts["list"], proxy.counts["get"]) / 5 * 60 * 8 * 30]
        yield Figure("requests of thirty 8-hour days", "cents", cents, "the bound", [50], "under 50 cents")


@row
def vault_space(runs: int) -> Iterator[Figure]:
    """a vault after 30 rewrites of half of 128 MiB, and a collection"""
    with Fleet() as fleet:
        (home,) = fleet.add("home")
        in_folder(fleet).add(home)
        home("vault", "set", "safe", "--keep", "none")
        home("import", "desk", fleet.file("disk.raw", noise(128 * MiB)))
        for run in range(30):
            data = noise(64 * MiB, run + 1)
            with home.attached("desk") as disk:
                for index, place in enumerate(random.Random(run).sample(range(2048), 1024)):
                    write(disk, data[index * 64 * KiB : (index + 1) * 64 * KiB], place * 64 * KiB)
            home("sync", "desk", "--to", "safe")
        size = [home("vault", "collect", "safe", "--now")["size_bytes"] / MiB]
    yield Figure("a vault after 30 rewrites and a collection", "MiB", size, "what is kept", [128], "at most 1.5x")


@row
def vault_million(runs: int) -> Iterator[Figure]:
    """the agent's memory while it uploads and collects a million extents"""
    with Fleet() as fleet:
        (home,) = fleet.add("home")
        write_extents(home, 1_000_000)
        home("detach", "desk")
        home("down")
        home("up")
        in_folder(fleet).add(home)
        home("sync", "desk", "--to", "safe")
        peaks = {"uploads": home.memory_kib("VmHWM") / 1024}
        home("vault", "set", "safe", "--keep", "none")
        with home.attached("desk") as disk:
            for offset in range(0, disk.get_size() - 64 * MiB, 128 * MiB):
                disk.trim(64 * MiB, offset)
        home("sync", "desk", "--to", "safe")
        home("down")
        home("up")
        assert home("vault", "collect", "safe", "--now")["freed_bytes"] > GiB
        peaks["collects"] = home.memory_kib("VmHWM") / 1024
        for work, peak in peaks.items():
            yield Figure(f"a million extents: peak memory while it {work}", "MiB", [peak], "the bound", [200], "1x")


@row
def vault_desktop(runs: int) -> Iterator[Figure]:
    """WAN: the browsing desktop after ten minutes of work, from suspend to safe to power off"""
    with Fleet() as fleet:
        bucket, link = behind_link(fleet, buckets.radosgw(fleet), UNSHAPED)
        home, work = commuters(fleet, in_bucket(bucket))
        start_libvirt(home, work)
        guest = BrowsingGuest(fleet)
        home("import", "desk", "--xml", guest.xml)
        home("sync", "desk", "--to", "safe")
        home("down")
        work("up")
        work("sync", "desk")
        work("down")
        home("up")
        link.shape(WAN)
        home("resume", "desk")
        guest.set_working(home, True)
        booted, before = link.sent(0), cents_spent(home)
        time.sleep(360)
        filled = cents_spent(home)
        time.sleep(240)
        after = cents_spent(home)
        sent, began = link.sent(0), time.monotonic()
        saving = timed(lambda: home("suspend", "desk"))
        until(lambda: bool(home.ask("status")["result"]["safe_to_power_off"]), "it is safe", 900)
        seconds = time.monotonic() - began
        yield Figure("WAN: a desktop, suspend to safe to power off", "s", [seconds], "its suspend", [saving], "30 s")
        rest, early = (link.sent(0) - sent) / 1e6, (sent - booted) / 1e6
        yield Figure("the same: uploaded", "MB", [rest], "in the ten minutes before", [early])
        leaving = cents_spent(home) - after
        home("down")
        received = link.sent(1)
        seconds = timed(lambda: (work("up"), work("resume", "desk")))
        megabytes = (link.sent(1) - received) / 1e6
        at_link_rate = [megabytes * 8 / 20]
        yield Figure("the other PC, from its start to the running guest", "s", [seconds], "the link", at_link_rate)
        moves = 2 * (filled - before + leaving + cents_spent(work))
        cents = [30 * ((8 * 60 - 12) / 4 * (after - filled) + moves)]
        yield Figure("requests of thirty such days", "cents", cents, "of which for two moves a day", [30 * moves])
