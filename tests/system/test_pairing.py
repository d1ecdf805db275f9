import json
import os
import signal
import socket

import pytest

from tests.support.fleet import ANY_PORT, HOST, until

LISTEN = ("--listen", ANY_PORT)


def test_a_token_from_any_member_lets_one_machine_in(fleet, pair):
    home, work = pair
    token = work("invite")["token"]
    laptop = fleet.stranger("laptop")
    laptop.vmctl("join", "-", "--name", "laptop", *LISTEN, stdin=f" {token[:40]}\r\n{token[40:].upper()}\n")
    for machine in fleet.machines:
        peers = machine("peers")["peers"]
        assert sorted(peer["name"] for peer in peers) == sorted(m.name for m in fleet.machines if m is not machine)
        until(
            lambda: all(
                peer["reachable"] and peer["link"] == "lan" and peer["received_bytes"] > 0
                for peer in machine("peers")["peers"]
            ),
            "each link has been measured",
        )
        assert all(address.startswith(f"{HOST}:") for peer in peers for address in peer["addresses"])

    thief = fleet.stranger("thief")
    assert "has been used" in thief.refusal(1, "join", token, "--name", "thief", *LISTEN)
    assert not thief.home.exists()


def test_a_failed_join_leaves_nothing_and_spends_no_token(fleet, home):
    token = home("invite")["token"]
    work = fleet.stranger("work")
    mistyped = token[:30] + ("a" if token[30] != "a" else "b") + token[31:]
    for bad in [mistyped, token[:-5], "hello", ""]:
        assert "mistyped" in work.refusal(1, "join", bad, *LISTEN)
    assert "Upgrade" in work.refusal(1, "join", token.replace("vmroam1", "vmroam2"), *LISTEN)
    assert "already has a machine named home" in work.refusal(1, "join", token, "--name", "HOME", *LISTEN)
    assert "cannot be the name" in work.refusal(2, "join", token, "--name", "../work", *LISTEN)
    assert "port is taken" in work.refusal(1, "join", token, "--name", "work", "--listen", f"{HOST}:{home.port()}")
    assert "expired" in work.refusal(1, "join", home("invite", "--expires", "0s")["token"], "--name", "work", *LISTEN)
    assert not work.home.exists()
    assert home("peers")["peers"] == []
    assert work("join", token, "--name", "work", *LISTEN)["name"] == "work"


def test_joining_a_fleet_that_is_off_exits_4(fleet, home):
    token = home("invite")["token"]
    home("down")
    assert "does not answer" in fleet.stranger("work").refusal(4, "join", token, "--name", "work", *LISTEN)


@pytest.mark.parametrize("flag", ["--listen", "--directory-listen"])
def test_init_on_a_taken_port_leaves_nothing(fleet, flag):
    home = fleet.stranger("home")
    with socket.create_server((HOST, 0)) as taken:
        flags = {
            "--listen": ANY_PORT,
            "--directory-listen": ANY_PORT,
            flag: f"{HOST}:{taken.getsockname()[1]}",
        }
        assert "port is taken" in home.refusal(1, "init", "--name", "home", *sum(flags.items(), ()))
    assert not home.home.exists()
    assert "no fleet yet" in home.refusal(1, "status")
    home.enter(home)
    assert "already" in home.refusal(1, "init", *LISTEN)


def test_up_and_down_are_repeatable_and_work_straight_after_a_crash(home):
    assert home("up")["started"] == []
    for _ in range(3):
        before = home("status")
        os.kill(before["machine"]["pid"], signal.SIGKILL)
        os.kill(before["directory"]["pid"], signal.SIGKILL)
        assert home("up")["started"] == ["directory", "agent"]
        assert home("status")["directory"]["reachable"]
    assert home("down")["stopped"] == ["agent", "directory"]
    assert home.pid() is None and home.pid("directory") is None
    assert home("down")["stopped"] == []
    assert "vmctl up" in home.refusal(1, "list")


def test_down_refuses_while_a_client_is_connected(home):
    home("create", "desk", "--size", "1G")
    with home.attached("desk") as disk:
        disk.pwrite(b"x" * 512, 0)
        assert "in use" in home.refusal(3, "down")
        home("down", "--force")
    home("up")
    with home.attached("desk") as disk:
        assert disk.pread(512, 0) == b"x" * 512


def test_peer_settings_survive_a_restart_and_bind_both_ends(pair):
    home, work = pair
    work("peer", "set", "home", "--link", "Metered", "--limit", "300K")
    work("down")
    work("up")
    for peer in [work.peer(home), home.peer(work)]:
        assert (peer["link"], peer["limit_bytes_per_second"]) == ("metered", 300 * 1024)
    work("peer", "set", "home", "--link", "auto", "--limit", "none")
    # Which of the two it is depends on how busy this computer is.
    assert home.peer(work)["link"] in ("lan", "wan") and home.peer(work)["limit_bytes_per_second"] == 0
    assert "Did you mean 'home'" in work.refusal(1, "peer", "set", "hme", "--link", "lan")
    assert "not a kind of link" in work.refusal(2, "peer", "set", "home", "--link", "fast")


def test_a_removed_machine_gets_nothing_from_anyone(fleet, trio):
    home, work, laptop = trio
    fleet.set_links("--link", "metered")
    laptop("create", "desk", "--size", "1G")
    with laptop.attached("desk") as disk:
        disk.pwrite(b"x" * 4096, 0)
    laptop("detach", "desk")
    work("down")
    assert "only copy of 4 KiB of desk" in home.refusal(1, "peer", "remove", "laptop")
    home("sync", "desk")
    home("peer", "remove", "laptop")
    work("up")
    assert [peer["name"] for peer in work("peers")["peers"]] == ["home"]
    assert home("status", "desk")["primary"] == "home"

    home("create", "secret", "--size", "1G")
    laptop.kill()
    laptop("up")
    until(lambda: not any(peer["reachable"] for peer in laptop("peers")["peers"]), "it reaches nobody")
    assert [vm["name"] for vm in laptop("list")["vms"]] == ["desk"]


def test_config_keeps_comments_and_refuses_nonsense(home):
    path = home.home / "config.toml"
    path.write_text("# mine\n" + path.read_text())
    home("config", "set", "max_lag", "90s")
    home("config", "set", "max_lag", "2h")
    assert home.vmctl("config", "get", "max_lag").stdout == "2h\n"
    assert path.read_text().startswith("# mine\n") and path.read_text().count("max_lag") == 1
    assert "not a duration" in home.refusal(2, "config", "set", "max_lag", "soon")
    assert "Did you mean 'max_lag'" in home.refusal(2, "config", "get", "maxlag")
    assert home("config", "get")["config"]["libvirt_uri"] == "qemu:///session"

    home("down")
    path.write_text(path.read_text().replace("version = 1", "version = 2"))
    assert "Upgrade vmroam" in home.refusal(1, "up")


def test_wrong_usage_exits_2_and_json_is_one_object(home):
    assert "Did you mean 'resume'" in home.refusal(2, "resum", "desk")
    assert "vmctl create desk" in home.refusal(2, "create", "desk")
    assert "not a size" in home.refusal(2, "create", "desk", "--size", "big")
    assert json.loads(home.vmctl("--json", "list").stdout) == {"vms": []}
    home("create", "desk", "--size", "1G")
    assert "Did you mean 'desk'" in home.refusal(1, "status", "deks")
    assert json.loads(home.vmctl("--json", "status", "nothing", status=1).stdout)["status"] == 1
    assert home.vmctl("attach", "--help").stdout.startswith("Example: ")


@pytest.mark.parametrize("left", ["a link", "an empty mount point"])
def test_a_data_folder_on_a_drive_that_is_not_mounted_is_named_as_such(fleet, home, left):
    home("create", "desk", "--size", "1G")
    home("down")
    data, drive = home.home / "data", fleet.folder / "drive"
    data.rename(drive)
    data.symlink_to(fleet.folder / "mnt/vmroam") if left == "a link" else data.mkdir()
    answers = [home.refusal(1, "up"), home.refusal(1, "list"), home.vmctl("doctor", status=1).stdout]
    answers += [home.run([home.programs / daemon], status=1).stderr for daemon in ("vmroam-agent", "vmroam-directory")]
    if left == "a link":
        answers.append(home.refusal(1, "init", *LISTEN))
    for answer in answers:
        assert str(data) in answer and "not mounted" in answer and "vmctl init" not in answer
    data.unlink() if left == "a link" else data.rmdir()
    data.symlink_to(drive)
    home("up")
    assert [vm["name"] for vm in home("list")["vms"]] == ["desk"]
