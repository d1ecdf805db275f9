"""What a release stored opens, whole, in every later one.

`python3 -m tests.system.test_formats` adds this version's fixture: the files of one machine and its directory, with
keys that were made for it and guard nothing. One that has been released is never made again.
"""

import sqlite3
import tarfile

import pytest

from tests.support.data import read
from tests.support.fleet import ROOT, Fleet, KiB, until
from tests.support.guest import start_libvirt
from tests.system.instants import SIZE, begin, put, runs_of, seen
from tests.system.marks import needs_root

FIXTURES = ROOT / "tests/fixtures"
# It has nothing to boot, so that its memory is next to nothing.
BARE_DOMAIN = """<domain type='qemu'><name>asleep</name><memory unit='MiB'>32</memory>
<os><type arch='x86_64' machine='pc-i440fx-7.2'>hvm</type></os>
<devices><disk><driver type='raw'/><source file='{}'/><target dev='vda'/></disk></devices></domain>"""


def make_fixture():
    with Fleet() as fleet:
        home, gone = fleet.add("home", "gone")
        begin(home)
        home("snapshot", "create", "desk", "first")
        gone("sync", "desk")
        put(gone, 2, size=64 * KiB)
        home("sync", "desk")
        home("create", "forked", "--size", SIZE)
        gone("sync", "forked")
        gone.kill()
        put(home, 4, vm="forked")
        home.kill()
        gone("up")
        put(gone, 5, "--force", vm="forked")
        home("up")
        until(lambda: home("status", "forked")["branches"], "there is a branch")
        home("sync", "forked")
        start_libvirt(home)
        home.run(["truncate", "-s", "1M", "asleep.raw"])
        home("import", "asleep", "--xml", fleet.file("asleep.xml", BARE_DOMAIN.format(home.folder / "asleep.raw")))
        home("resume", "asleep")
        home("suspend", "asleep")
        home("peer", "set", "gone", "--limit", "1M")
        gone("down")
        home("clone", "desk@first", "copy")
        home("config", "set", "max_lag", "90s")
        home("down")
        home("up")
        # This much is only in the log's tail, and in the databases' journals.
        with home.attached("desk") as disk:
            disk.zero(4 * KiB, 0)
        put(home, 3, start=SIZE - 512, size=512)
        home.kill()
        home.kill("directory")

        def anonymous(member):
            member.uid = member.gid = member.mtime = 0
            member.uname = member.gname = ""
            return None if member.name.endswith(("reserve", "memory", "hashes", "guests", ".lock")) else member

        with tarfile.open(FIXTURES / f"{home.vmctl('--version').stdout.strip()}.tar.xz", "w:xz") as archive:
            for name in ["config.toml", "data"]:
                archive.add(home.home / name, name, filter=anonymous)


def unpack(fleet, fixture):
    home = fleet.stranger("home")
    with tarfile.open(fixture) as archive:
        archive.extractall(home.home)
    for path in [home.home, *home.home.rglob("*")]:
        fleet.give(path)
    # It must not dial the addresses of its own day.
    home.prefix = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    return home


@needs_root("a network namespace")
@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("*.tar.xz")), ids=lambda path: path.name)
def test_what_an_earlier_version_stored_opens_whole(fleet, fixture):
    home = unpack(fleet, fixture)
    home("up")
    assert home("status")["directory"]["reachable"]
    assert home("config", "get", "max_lag")["value"] == "90s"
    assert [(peer["name"], peer["limit_bytes_per_second"]) for peer in home("peers")["peers"]] == [("gone", 1 << 20)]
    assert (seen(home, "desk@first"), seen(home, "copy")) == ([1], [1])
    assert {block["owner"] for block in home("blocks", "desk")["ranges"]} == {"home", "gone"}
    with home.attached("desk") as disk:
        assert runs_of(read(disk, SIZE)) == [0, 2, 1, 3]
    assert home("verify", "desk")["damaged_bytes"] == 0


@needs_root("a network namespace")
@pytest.mark.libvirt
@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("*.tar.xz"))[2:], ids=lambda path: path.name)
def test_a_branch_and_a_saved_memory_open_too(fleet, fixture):
    """The fixtures of 0.1.0 and 0.2.0 have neither."""
    home = unpack(fleet, fixture)
    start_libvirt(home)
    home("up")
    assert (seen(home, "forked"), seen(home, "forked@home-1")) == ([5], [4])
    assert home("status", "asleep")["state"] == "suspended"
    assert home("resume", "asleep")["state"] == "running"


@pytest.mark.parametrize("name", ["agent.db", "store/index.db", "directory/directory.db", "directory/maps.db"])
def test_a_newer_database_is_refused_and_left_alone(home, name):
    home("down")
    path = home.home / "data" / name
    database = sqlite3.connect(path)
    database.executescript(f"PRAGMA user_version = 4; PRAGMA application_id = {0x564D5204}")
    database.close()
    before = path.read_bytes()
    assert "Upgrade vmroam" in home.refusal(1, "up")
    home.vmctl("repair", status=None)
    assert path.read_bytes() == before


if __name__ == "__main__":
    make_fixture()
