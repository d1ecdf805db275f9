"""A real guest, with its memory, passes between PCs through a vault."""

import hashlib
import shutil

import pytest

from tests.support import buckets
from tests.support.data import noise
from tests.support.fleet import MiB, until
from tests.support.guest import Console, import_guest, start_libvirt
from tests.support.vaults import commuters, in_bucket, in_folder, unplugged, vault_of
from tests.system.desktop import Desktop
from tests.system.hosts import MOUNT_VARIABLES, VARIABLE

pytestmark = pytest.mark.libvirt

CACHED = noise(48 * MiB)


@pytest.mark.parametrize("days", [pytest.param(2, marks=pytest.mark.slow), pytest.param(7, marks=pytest.mark.long)])
def test_a_guest_commutes_with_its_memory_and_outlives_both_pcs(fleet, days):
    stick = in_folder(fleet)
    home, work = commuters(fleet, stick)
    new = fleet.stranger("new")
    start_libvirt(home, work, new)
    desktop = Desktop(home, {"cached": CACHED, "unread": noise(16 * MiB, 1)})
    desktop.shell("cat /mnt/cached > /dev/null")
    home("sync", "desk", "--to", "safe")
    before = vault_of(home)["sent_bytes"]
    home("suspend", "desk")
    home("sync", "desk", "--to", "safe")
    assert vault_of(home)["sent_bytes"] - before < len(CACHED), "what the guest has cached is in the vault already"
    with unplugged(stick):
        work("up")
        work("vault", "set", "safe", "--limit", "10K")
        work("down")
    home("down")

    for day in range(1, days):
        here = [home, work][day % 2]
        here("up")
        here("resume", "desk")
        desktop.runs_on(here)
        assert day > 1 or here("status", "desk")["missing_bytes"] > 8 * MiB
        here("vault", "set", "safe", "--limit", "none")
        here("suspend", "desk")
        assert here.vmctl("down").stderr == ""

    for machine in (home, work):
        shutil.rmtree(machine.home)
    stick.join(new)("resume", "desk")
    desktop.runs_on(new)
    assert hashlib.md5(CACHED).hexdigest() in desktop.shell("md5sum /mnt/cached")
    desktop.finish(new)
    assert new("branch", "list", "desk")["branches"] == []


@pytest.mark.slow
def test_memory_goes_to_a_bucket_early_and_a_suspend_sends_the_rest(fleet):
    bucket = in_bucket(buckets.radosgw(fleet))
    home, work = commuters(fleet, bucket)
    new = fleet.stranger("new")
    start_libvirt(home, work, new)
    home("config", "set", "max_lag", "5s")
    desktop = Desktop(home)
    home("sync", "desk", "--to", "safe")
    before = vault_of(home)["sent_bytes"]
    desktop.shell("dd if=/dev/urandom of=/tmp/unsaved bs=1M count=32")
    unsaved = desktop.shell("md5sum /tmp/unsaved")
    until(lambda: vault_of(home)["sent_bytes"] - before > 32 * MiB, "its memory has gone early", 120)
    home("vault", "collect", "safe", "--now")
    assert vault_of(home)["size_bytes"] > 32 * MiB, "what a running guest has sent is no garbage"

    home("suspend", "desk")
    home("sync", "desk", "--to", "safe")
    assert vault_of(home)["sent_bytes"] - before < 64 * MiB, "no page has gone twice"
    home("down")
    work("up")
    work("vault", "collect", "safe", "--now")
    assert work("vault", "check", "safe")["damaged_bytes"] == 0
    work("down")

    bucket.join(new)("resume", "desk")
    desktop.runs_on(new)
    assert desktop.shell("md5sum /tmp/unsaved") == unsaved
    desktop.finish(new)
    new("vault", "set", "safe", "--keep", "none")
    new("sync", "desk", "--to", "safe")
    new("vault", "collect", "safe", "--now")
    assert vault_of(new)["size_bytes"] < 8 * MiB, "pages that no saved memory has are garbage"


@pytest.mark.slow
def test_uefi_variables_pass_through_a_vault(fleet):
    home, work = commuters(fleet, in_folder(fleet))
    start_libvirt(home, work)
    import_guest(home, {}, memory_mib=256, uefi=True)
    home("resume", "desk")
    Console(home)(rf"{MOUNT_VARIABLES}; printf '\7\0\0\0kept' > {VARIABLE}")
    home("suspend", "desk")
    assert home.vmctl("down").stderr == ""
    work("up")
    work("resume", "desk", "--cold")
    assert Console(work)(f"{MOUNT_VARIABLES}; tail -c 4 {VARIABLE}") == "kept"
