"""A vault that a release wrote opens, whole, in every later one.

`python3 -m tests.system.test_vault_formats` adds this version's fixture, with a recovery code that was made for it and
guards nothing. One that has been released is never made again.
"""

import tarfile

import pytest

from tests.support.data import noise
from tests.support.fleet import ROOT, Fleet, KiB
from tests.support.vaults import Place, commuters, in_folder
from tests.system.test_vault import backups, create, put, seen

FIXTURES = ROOT / "tests/fixtures/vaults"
# Half of it compresses, so there are frames of both sizes.
FIRST = b"letter, " * (8 * KiB) + noise(16 * KiB)
CHANGE = noise(4 * KiB, 1)


def make_fixture():
    """It has every kind of object, under two keys."""
    with Fleet() as fleet:
        stick = in_folder(fleet)
        home, _ = commuters(fleet, stick)
        create(home, FIRST)
        home("snapshot", "create", "desk", "first")
        home("down")
        stick.join(fleet.stranger("gone"))("down")
        home("up")
        home("peer", "remove", "gone", "--yes")
        put(home, CHANGE)
        home("sync", "desk", "--to", "safe")
        home("vault", "set", "safe", "--keep", "none")
        home("vault", "collect", "safe")
        home("down")
        (stick.folder / "code").write_text(stick.code)
        FIXTURES.mkdir(exist_ok=True)
        with tarfile.open(FIXTURES / f"{home.vmctl('--version').stdout.strip()}.tar.xz", "w:xz") as archive:
            archive.add(stick.folder, "vault")


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("*.tar.xz")), ids=lambda path: path.name)
def test_a_stored_vault_gives_everything_back(fleet, fixture):
    new = fleet.stranger("new")
    new.run(["tar", "-xf", fleet.file("vault.tar.xz", fixture.read_bytes())])
    folder = new.folder / "vault"
    kinds = {file.name.split("-")[0] for file in folder.glob("*/*")}
    assert kinds == {"vault", "entry", "checkpoint", "index", "notice", "claim", "pack"}
    Place(str(folder), code=(folder / "code").read_text()).join(new)
    assert new("status", "desk")["parked"] and backups(new)
    assert seen(new, len(FIRST)) == CHANGE + FIRST[len(CHANGE) :]
    assert seen(new, len(FIRST), "desk@first") == FIRST
    new("vault", "collect", "safe", "--now")
    new("vault", "check", "safe")


if __name__ == "__main__":
    make_fixture()
