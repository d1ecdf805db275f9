"""What a release stored opens, whole, in every later one.

`python3 -m tests.system.test_formats` adds this version's fixture: the files of one machine and its directory, with
keys that were made for it and guard nothing. One that has been released is never made again.
"""

import sqlite3
import tarfile

import pytest

from tests.support.data import read
from tests.support.fleet import ROOT, Fleet, KiB
from tests.system.instants import SIZE, begin, put, runs_of, seen
from tests.system.marks import needs_root

FIXTURES = ROOT / "tests/fixtures"


def make_fixture():
    with Fleet() as fleet:
        home, gone = fleet.add("home", "gone")
        begin(home)
        home("snapshot", "create", "desk", "first")
        gone("sync", "desk")
        put(gone, 2, size=64 * KiB)
        home("sync", "desk")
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
            return None if member.name.endswith(("reserve", "memory", "hashes", ".lock")) else member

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


@pytest.mark.parametrize("name", ["agent.db", "store/index.db", "directory/directory.db", "directory/maps.db"])
def test_a_newer_database_is_refused_and_left_alone(home, name):
    home("down")
    path = home.home / "data" / name
    database = sqlite3.connect(path)
    database.execute("PRAGMA user_version = 2")
    database.close()
    before = path.read_bytes()
    assert "Upgrade vmroam" in home.refusal(1, "up")
    assert path.read_bytes() == before


if __name__ == "__main__":
    make_fixture()
