"""Stores that fail, lie or pry, and users who mistype."""

import json
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import buckets
from tests.support.bucket_faults import Proxy
from tests.support.data import noise
from tests.support.fleet import ANY_PORT, BUILD, MiB, until
from tests.support.vaults import Place, commuters, in_bucket, in_folder, unplugged, vault_of
from tests.system.test_vault import backups, create, in_vault, put, seen


@pytest.fixture
def stick(fleet):
    return in_folder(fleet)


def objects(place, kind):
    """Oldest first. An agent may remove one at any moment."""
    times = {}
    for file in place.folder.glob(f"*/{kind}-*"):
        with suppress(FileNotFoundError):
            times[file] = file.stat().st_mtime_ns
    return sorted(times, key=times.get)


def flip(file, offset):
    data = bytearray(file.read_bytes())
    data[offset] ^= 1
    file.write_bytes(data)


def test_the_store_learns_no_names_no_data_and_no_secret_goes_astray(fleet, home):
    proxy = Proxy(fleet, buckets.radosgw(fleet), tls=True, keep_bodies=True)
    place = in_bucket(proxy.bucket)
    add = ["vault", "add", "safe", place.location, *place.options]
    assert "certificate" in place.refusal(home, 1, *add)
    home("down")
    home.env["SSL_CERT_FILE"] = str(proxy.certificate)
    home("up")
    place.add(home)
    create(home, b"my private letter" * 4096 + bytes(MiB - 17 * 4096))
    home("snapshot", "create", "desk", "before-the-audit")
    home("sync", "desk", "--to", "safe")

    sent = b"".join(request.path.encode() + request.body for request in proxy.seen)
    secret = place.env["AWS_SECRET_ACCESS_KEY"]
    for word in ["private letter", "desk", "home", "before-the-audit", "<domain", secret, place.code]:
        assert word.encode() not in sent, word
    shown = json.dumps([home("status"), home("vault", "list"), home.ask("doctor")]) + home.log()
    assert not any(word in shown for word in [*place.env.values(), place.code])


def test_a_bucket_that_refuses_says_why_and_nothing_is_lost(fleet, home):
    proxy = Proxy(fleet, buckets.radosgw(fleet))
    place = in_bucket(proxy.bucket)
    add = ["vault", "add", "safe", place.location, *place.options]
    assert "AWS_ACCESS_KEY_ID" in home.refusal(2, *add)
    wrong = Place(place.location, place.options, {**place.env, "AWS_SECRET_ACCESS_KEY": "wrong"})
    assert "the secret is wrong" in wrong.refusal(home, 1, *add)
    assert "bucket" in place.refusal(home, 1, "vault", "add", "safe", "s3://absent/pc", *place.options)
    with proxy.failing("read_only"):
        place.refusal(home, 1, *add)
    assert home("vault", "list")["vaults"] == []

    place.add(home)
    assert "credentials" in wrong.refusal(home, 1, "vault", "set", "safe", "--credentials")
    home("create", "desk", "--size", "64M")
    for round, fault in enumerate(["full", "read_only"]):
        with proxy.failing(fault):
            put(home, noise(MiB, round))
            refusal = home.refusal(1, "sync", "desk", "--to", "safe")
            assert "the vault safe" in refusal and "NAME" not in refusal
            assert in_vault(home)["trouble"] and not home("status")["safe_to_power_off"]
        home("sync", "desk", "--to", "safe")
    put(home, noise(MiB, 2))
    proxy.inject("slow_down", times=2)
    proxy.inject("drop", times=2, kinds=["put"])
    home("sync", "desk", "--to", "safe")
    assert "trouble" not in in_vault(home)
    home("down")

    with proxy.failing("read_only"):
        new = place.join(fleet.stranger("new"))
        assert b"AWS_" not in Path(f"/proc/{new.pid()}/environ").read_bytes()
        put(new, b"", 0, "--force")
        assert seen(new, MiB) == noise(MiB, 2)


@pytest.mark.parametrize("days", [-400, 400])
def test_a_pc_with_a_wrong_clock_takes_its_turn_and_costs_no_backup(fleet, days):
    proxy = Proxy(fleet, buckets.radosgw(fleet))
    home, work = commuters(fleet, in_bucket(proxy.bucket))
    create(home, noise(MiB))
    home("sync", "desk", "--to", "safe")
    backup = backups(home)[-1]
    home("down")
    work.env["LD_PRELOAD"] = shutil.copy(BUILD / "tests/libtrap.so", fleet.programs)
    work.env["VMROAM_CLOCK_ERROR"] = str(days * 86400)
    proxy.reset()
    work("up")
    put(work, noise(MiB, 1))
    work("sync", "desk", "--to", "safe")
    work("vault", "collect", "safe", "--now")
    assert work.vmctl("down").stderr == ""
    assert 403 in [request.status for request in proxy.seen], "the store has minded the clock"

    home("up")
    put(home, noise(MiB, 2), MiB)
    assert seen(home, 2 * MiB) == noise(MiB, 1) + noise(MiB, 2)
    assert seen(home, MiB, f"desk@{backup}") == noise(MiB)
    assert home("branch", "list", "desk")["branches"] == []


def test_a_bucket_that_never_answers_holds_up_no_work(fleet, pair):
    home, work = pair
    proxy = Proxy(fleet, buckets.radosgw(fleet))
    in_bucket(proxy.bucket).add(home)
    create(home, noise(MiB))
    for holder in ("work", "safe"):
        home("sync", "desk", "--to", holder)
    with proxy.failing("stall"):
        put(work, noise(MiB, 1))
        work("snapshot", "create", "desk", "meanwhile")
        assert "The vault safe is out of reach" in work.refusal(1, "peer", "remove", "home")
        assert "trouble" not in in_vault(work), "all that was done before any request timed out"
    work("sync", "desk", "--to", "safe")


def test_mistakes_are_named_and_change_nothing(fleet, home, stick):
    stick.add(home)
    other = fleet.stranger("other")
    other("init", "--name", "other", "--listen", ANY_PORT, "--directory-listen", ANY_PORT)
    assert "holds a vault already" in other.refusal(1, "vault", "add", "mine", stick.location)
    assert "another fleet" in stick.refusal(other, 1, "join", "--vault", stick.location)
    theirs = in_folder(fleet, "theirs").add(other)
    assert "holds another vault" in home.refusal(4, "vault", "set", "safe", "--path", theirs.location)
    assert "own data folder" in home.refusal(2, "vault", "add", "inside", home.home / "data/vault")
    assert "NAME" not in home.refusal(4, "vault", "add", "deep", fleet.folder / "not/mounted")
    assert "machine named home" in home.refusal(1, "vault", "add", "home", fleet.folder / "second")
    assert "--endpoint" in home.refusal(2, "vault", "add", "web", "https://127.0.0.1/bucket")
    assert "24h,7d" in home.refusal(2, "vault", "set", "safe", "--keep", "a week")
    assert "Did you mean 'safe'" in home.refusal(1, "vault", "check", "save")

    new = fleet.stranger("new")
    slip = stick.code[:-1] + ("a" if stick.code[-1] != "a" else "b")
    for code, words in [(slip, "mistyped"), ("", "mistyped"), (theirs.code, "not that of this vault")]:
        assert words in Place(stick.location, code=code).refusal(new, 1, *stick.join_words(new))
        assert not new.home.exists() or list(new.home.iterdir()) == []
    assert "--name" in stick.refusal(new, 2, *stick.join_words(home))
    Place(stick.location, code=f"\ufeff “{stick.code.upper().replace('-', ' – ').replace('O', '0')}”\r\n").join(new)


def test_a_folder_that_syncthing_copies_is_not_parked_on(fleet, stick):
    (stick.folder.parent / ".stfolder").mkdir()
    home, _ = commuters(fleet, stick)
    create(home, noise(MiB))
    assert "parking on safe is switched off" in home.vmctl("down").stderr
    home("up")
    assert home("vault", "set", "safe", "--parking", "yes")["parking"]
    assert not home("vault", "set", "safe", "--path", stick.location)["parking"]


def test_a_changed_block_is_never_served_and_is_uploaded_again(fleet, stick):
    home, work = commuters(fleet, stick)
    create(home, noise(2 * MiB))
    home("sync", "desk", "--to", "safe")
    (pack,) = objects(stick, "pack")
    flip(pack, MiB)
    checked = json.loads(home.vmctl("vault", "check", "safe", "--json", status=1).stdout)
    assert checked["damaged_bytes"] == 8 * 1024
    until(lambda: len(objects(stick, "pack")) == 2 and in_vault(home)["current"], "it is mended")
    home("down")

    flip(pack, 100)
    work("up")
    until(lambda: "damaged" in in_vault(work).get("trouble", ""), "work has found it")
    until(lambda: work("status", "desk")["missing_bytes"] == 8 * 1024, "the rest has come")
    work("down")
    home("up")
    until(lambda: len(objects(stick, "pack")) == 3, "home has sent it again")
    home("down")
    work("up")
    assert seen(work, 2 * MiB) == noise(2 * MiB)


def test_swapped_and_damaged_objects_are_noticed(fleet, home, stick):
    stick.add(home)
    create(home, noise(MiB))
    home("sync", "desk", "--to", "safe")
    put(home, noise(MiB, 1))
    home("sync", "desk", "--to", "safe")
    older, newer = objects(stick, "checkpoint")[-2:]
    newer.write_bytes(older.read_bytes())
    stranger = newer.with_name("entry-00000000000000ff")
    shutil.copy(objects(stick, "entry")[-1], stranger)
    fleet.give(stranger)

    checked = json.loads(home.vmctl("vault", "check", "safe", "--json", status=1).stdout)
    assert checked["mended"] == [f"log/{newer.name}"]
    assert checked["unreadable"] == [f"log/{stranger.name} is damaged, or has been changed"]
    assert "vault check safe" in home.refusal(1, "vault", "collect", "safe")
    home("vault", "check", "safe", "--discard", "--yes")
    home("down")
    assert seen(stick.join(fleet.stranger("new")), MiB) == noise(MiB, 1)


def test_a_checkpoint_that_rots_after_it_was_read_can_be_discarded(home, stick):
    stick.add(home)
    create(home, noise(MiB))
    home("down")
    home("up")
    home("sync", "desk", "--to", "safe")
    newest = objects(stick, "checkpoint")[-1]
    for file in [newest, *home.home.glob(f"data/vaults/*/{newest.name}")]:
        flip(file, 40)
    home("vault", "check", "safe", "--discard", "--yes")
    home("sync", "desk", "--to", "safe")
    assert not newest.exists() and home("vault", "check", "safe")["unreadable"] == []


def test_a_store_that_is_rolled_back_is_noticed_and_filled_again(fleet, home, stick):
    stick.add(home)
    create(home, noise(MiB))
    home("sync", "desk", "--to", "safe")
    before = stick.folder.with_name("before")
    home.run(["cp", "-a", stick.folder, before])
    put(home, noise(MiB, 1))
    home("snapshot", "create", "desk", "later")
    home("down")
    shutil.rmtree(stick.folder)
    before.rename(stick.folder)

    home("up")
    assert "older state" in vault_of(home)["warnings"][0]
    until(lambda: in_vault(home)["current"], "it has all again")
    home("down")
    assert seen(stick.join(fleet.stranger("new")), MiB, "desk@later") == noise(MiB, 1)


def test_a_newer_format_is_refused(home, stick):
    stick.add(home)
    future = stick.folder / "log/checkpoint-0000000000000001"
    future.write_bytes(b"VMRV\x02\xfd" + bytes(100))
    assert "format version 2" in vault_of(home)["trouble"] and "Upgrade" in vault_of(home)["trouble"]


def test_a_removed_machine_reads_nothing_new_and_adds_nothing(fleet, stick):
    home, work = commuters(fleet, stick)
    create(home, noise(MiB))
    home("sync", "desk", "--to", "safe")
    home("peer", "remove", "work", "--yes")
    put(home, noise(MiB, 1))
    home("down")

    work("up")
    assert "under a key that this machine lacks" in vault_of(work)["warnings"][0]
    work("create", "planted", "--size", "1M")
    assert "desk" not in [vm["name"] for vm in work("list")["vms"]]
    work("down")
    home("up")
    assert [vm["name"] for vm in home("list")["vms"]] == ["desk"]
    home("down")
    new = stick.join(fleet.stranger("new"))
    assert [vm["name"] for vm in new("list")["vms"]] == ["desk"] and seen(new, MiB) == noise(MiB, 1)


def test_packs_that_have_gone_are_sent_again_before_anything_relies_on_them(fleet, stick):
    home, work = commuters(fleet, stick)
    create(home, noise(MiB))
    home("sync", "desk", "--to", "safe")
    assert "Leave safe in reach" in home.vmctl("status").stdout
    for words in (["sync", "desk", "--to", "safe"], ["down"]):
        for pack in objects(stick, "pack"):
            pack.unlink()
        home(*words)
        assert objects(stick, "pack")
    work("up")
    assert seen(work, MiB) == noise(MiB)


def test_removing_a_machine_or_a_vault_that_has_not_been_heard_asks_and_loses_no_backup(fleet, stick):
    home, work = commuters(fleet, stick)
    home("down")
    work("up")
    create(work, noise(MiB))
    work("down")
    with unplugged(stick):
        home("up")
        assert "The vault safe is out of reach" in home.refusal(1, "peer", "remove", "work")
        assert "may hold newer work" in home.refusal(1, "vault", "remove", "safe")
        home("peer", "remove", "work", "--yes")
    home("undelete", "desk")
    assert seen(home, MiB) == noise(MiB)

    home("vault", "remove", "safe", "--yes")
    home("down")
    assert seen(stick.join(fleet.stranger("new")), MiB) == noise(MiB)


def test_an_interrupted_add_leaves_no_vault_whose_code_nobody_has(pair, stick):
    home, work = pair
    with work.frozen():
        adding = home.begin("vault", "add", "safe", stick.location)
        until(lambda: objects(stick, "entry"), "it waits for work")
        adding.send_signal(signal.SIGINT)
        assert "vault1-" not in adding.communicate()[0]
        until(lambda: not objects(stick, "vault"), "it has been undone")
    assert home("vault", "list")["vaults"] == []
    stick.add(home)


def test_a_store_that_takes_no_more_packs_can_be_freed(fleet, home):
    proxy = Proxy(fleet, buckets.radosgw(fleet))
    in_bucket(proxy.bucket).add(home)
    home("create", "desk", "--size", "64M")
    for size in (4 * MiB, 4 * MiB, 2 * MiB):
        put(home, noise(size, len(backups(home))))
        home("sync", "desk", "--to", "safe")
    home("vault", "collect", "safe", "--now")
    assert len(backups(home)) >= 3, "the newest of an hour does not push the others out"

    home("vault", "set", "safe", "--keep", "none")
    with proxy.failing("full", path_part="/packs/"):
        assert "full" in home.refusal(1, "vault", "collect", "safe", "--now")
    assert vault_of(home)["size_bytes"] < 7 * MiB


def test_a_pack_that_is_missing_for_a_moment_is_not_collected(fleet, home):
    proxy = Proxy(fleet, buckets.radosgw(fleet))
    place = in_bucket(proxy.bucket).add(home)
    home("vault", "set", "safe", "--keep", "none")
    create(home, noise(4 * MiB))
    home("sync", "desk", "--to", "safe")
    put(home, noise(2 * MiB, 1))
    home("sync", "desk", "--to", "safe")
    with proxy.failing("no_such_key", ["get"], "/packs/"):
        home("vault", "collect", "safe", "--now")
        assert not any(request.kind == "delete" and "/packs/" in request.path for request in proxy.seen)
    home("down")
    assert seen(place.join(fleet.stranger("new")), 4 * MiB) == noise(2 * MiB, 1) + noise(4 * MiB)[2 * MiB :]


def test_an_add_whose_agent_dies_says_that_the_vault_has_no_code(pair, stick):
    home, work = pair
    with work.frozen():
        adding = home.begin("vault", "add", "safe", stick.location)
        until(lambda: objects(stick, "entry"), "it waits for work")
        home.kill()
        assert "vmctl vault remove safe" in adding.communicate()[1]


def test_an_interrupted_join_can_be_typed_again(fleet, home):
    proxy = Proxy(fleet, buckets.radosgw(fleet))
    place = in_bucket(proxy.bucket).add(home)
    home("down")
    new = fleet.stranger("new")
    proxy.reset()
    proxy.inject("stall")
    with fleet.file("code", place.code).open() as code:
        joining = new.start(place.command(new, *place.join_words(new)), stdin=code)
    until(lambda: proxy.seen, "its agent asks the store")
    joining.kill()
    joining.wait()
    new.kill()
    proxy.heal()
    assert place.run(new, "join", "--vault", place.location, *place.options)["vault"] == "safe"
