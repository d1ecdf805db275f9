"""Strangers get nothing. Removed machines and bad tokens are in test_pairing.py, the wire in test_replication.py."""

import base64
import pwd
import shutil
import stat
import subprocess
import xml.etree.ElementTree as ElementTree

import pytest

from tests.support.data import noise
from tests.support.fleet import ANY_PORT, HOST, LAN, KiB, until
from tests.system.marks import needs_root


def fields(message):
    """The first of each field of a Protocol Buffer that has a length."""
    found, at = {}, 0

    def number():
        nonlocal at
        value = shift = 0
        while message[at] & 0x80:
            value, shift, at = value | (message[at] & 0x7F) << shift, shift + 7, at + 1
        at += 1
        return value | message[at - 1] << shift

    while at < len(message):
        field, kind = divmod(number(), 8)
        value = number() if kind in (0, 2) else 0
        size = {0: 0, 1: 8, 2: value, 5: 4}[kind]
        found.setdefault(field, message[at : at + size])
        at += size
    return found


def keys_of(machine, name="data/identity"):
    identity = fields((machine.home / name).read_bytes())
    return fields(identity[2])[3], identity[3]


@pytest.mark.parametrize("key", ["unpaired", "another member's"])
def test_a_machine_that_speaks_under_anothers_name_gets_nothing(fleet, trio, key):
    home, work, laptop = trio
    home("import", "secret", fleet.file("disk.raw", noise(64 * KiB)))
    impostor = fleet.stranger("impostor")
    impostor.enter(impostor)
    for machine in (work, laptop, impostor):
        machine("down")
    forged = (work.home / "data/identity").read_bytes()[:-9]  # as 0.2.0 wrote it, with no checksum
    for old, new in zip(keys_of(work), keys_of(impostor if key == "unpaired" else laptop)):
        forged = forged.replace(old, new)
    # It finds the others behind a link that counts its attempts.
    link = fleet.link(LAN)
    shutil.rmtree(impostor.home / "data")
    (impostor.home / "data").mkdir()
    (impostor.home / "data/identity").write_bytes(forged)
    for path in ["data", "data/identity"]:
        fleet.give(impostor.home / path)
    impostor("up")
    impostor("peer", "set", "home", "--address", f"{HOST}:{link.forward(home.port())}")

    for _ in range(3):
        before = link.sent(1)
        link.tell("reset")
        until(lambda: link.sent(1) > before, "home has answered another attempt")
    assert impostor("list")["vms"] == []
    assert not any(peer["reachable"] for machine in (home, impostor) for peer in machine("peers")["peers"])
    assert not impostor("status")["directory"]["reachable"]
    if key != "unpaired":
        until(lambda: "another machine's name" in home.peer(laptop).get("trouble", ""), "home says what it saw")


@needs_root("acting as a second user")
def test_another_local_user_gets_nothing_even_if_the_folders_let_them_in(fleet, home):
    home("create", "desk", "--size", "1G")
    uri = home("attach", "desk")["uri"]
    other = ["setpriv", f"--reuid={pwd.getpwnam('daemon').pw_uid}", "--regid=1", "--clear-groups"]
    for path in [fleet.folder, home.folder]:
        path.chmod(0o755)
    for opened in (False, True):
        for command in ([fleet.programs / "vmctl", "list"], ["nbdinfo", uri], ["cat", home.home / "data/identity"]):
            result = subprocess.run([*other, *command], env=home.env, capture_output=True, text=True)
            assert result.returncode == 1 and result.stdout == "", (opened, command)
        for name in ["", "run", "run/control", "run/nbd"]:
            (home.home / name).chmod(0o777)
    assert "desk" in home.vmctl("list").stdout


def test_files_are_private_and_no_secret_reaches_a_log(fleet):
    home, work = fleet.stranger("home"), fleet.stranger("work")
    for machine in (home, work):
        machine.env["VMROAM_LOG"] = "debug"
        machine.prefix = ["sh", "-c", 'umask 0; exec "$@"', "sh"]
    home.enter(home)
    token = home("invite")["token"]
    work("join", token, "--name", "work", "--listen", ANY_PORT)
    refusal = fleet.stranger("late").refusal(1, "join", token, "--listen", ANY_PORT, "--name", "late")
    home("import", "desk", fleet.file("disk.raw", b"correct horse battery staple ..." * 2048))
    work("sync", "desk")
    assert work("verify", "desk")["checked_bytes"] == 64 * KiB

    for path in [*home.home.rglob("*"), *work.home.rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    said = b"".join(path.read_bytes() for machine in (home, work) for path in machine.home.glob("log/*"))
    said += (refusal + home.vmctl("status", "--json").stdout + home.vmctl("doctor", status=None).stdout).encode()
    assert b"debug" in said
    secrets = [keys_of(home)[1], keys_of(work)[1], keys_of(home, "data/directory/identity")[1]]
    for secret in [token[-24:].encode(), b"horse", *secrets]:
        assert not any(form in said for form in (secret, secret.hex().encode(), base64.b64encode(secret)[:-4]))


NAMES = [
    "../up",
    "a/b",
    ".",
    "-f",
    "--force",
    "<b>",
    "a'; DROP TABLE vms; --",
    "$(id)",
    "a\x1b[2Jb",
    "a\nb",
    "é",
    "x" * 49,
]


def test_a_name_cannot_leave_its_folder_or_become_markup_sql_an_option_or_an_escape(fleet, home):
    home("create", "desk", "--size", "1M")
    token = home("invite")["token"]
    work = fleet.stranger("work")
    for name in NAMES:
        for said in [
            home.refusal(2, "create", "--size", "1M", "--", name),
            home.refusal(2, "clone", "--", "desk", name),
            home.refusal(2, "snapshot", "create", "--", "desk", name),
            work.refusal(2, "join", token, f"--name={name}", "--listen", ANY_PORT),
            home.refusal(1, "status", "--", name),
        ]:
            assert ("cannot be the name" in said or "no VM named" in said) and "\x1b" not in said
    assert [vm["name"] for vm in home("list")["vms"]] == ["desk"] and not work.home.exists()

    iso = fleet.file("a'b\"><evil>&.iso", b"")
    home("create", "marked", "--size", "1M", "--cdrom", iso)
    domain = ElementTree.fromstring(home.ask("definition", vm="marked")["result"]["definition"])
    assert [source.get("file") for source in domain.iter("source")] == [str(iso)]


def test_commands_with_nonsense_for_arguments_get_an_answer_and_harm_nothing(home):
    home("create", "desk", "--size", "1M")
    pid = home.pid()
    keys = "vm name size memory cpus offset length disk to link limit address expires definition original run id image"
    commands = "create,import,clone,attach,sync,set,blocks,status,edit,hook,invite,peer set,peer remove,verify,nothing"
    for command in [*commands.split(","), "snapshot create", "snapshot restore", "branch adopt"]:
        for value in [None, -1, 2**64 - 1, 1e300, "", "\0", [[]], {"a": 1}, True]:
            for vm in ({}, {"vm": "desk"}):
                assert home.ask(command, **{**dict.fromkeys(keys.split(), value), **vm})
    assert home.pid() == pid and [vm["name"] for vm in home("list")["vms"]] == ["desk"]
