"""What people see: the doctor, the pictures, the live view, help, completions and the quick start."""

import os
import pty
import re
import shlex
import shutil
import socket
import subprocess
import termios
import xml.etree.ElementTree as ElementTree

import pytest

from tests.support.fleet import ANY_PORT, BUILD, HOST, ROOT, MiB, until
from tests.support.guest import Console, domain_xml, make_disk, start_libvirt, virsh
from tests.system.hosts import findings
from tests.system.instants import begin, put


@pytest.mark.libvirt
def test_the_doctor_finds_what_is_wrong_and_says_how_to_mend_it(fleet, pair):
    home, work = pair
    assert "vmctl init" in findings(fleet.stranger("new"), 1)["agent"]
    assert "apt install" in findings(work)["libvirt"]
    start_libvirt(work)
    found = findings(work)
    assert all(
        found[name].startswith("ok") for name in ["agent", "libvirt", "qemu", "restore", "directory", "peer home"]
    )
    assert "is free in" in found["space"] and "qemu.d" in found["hook"]
    assert found["kvm"].startswith("ok") or "/dev/kvm" in found["kvm"]
    assert "is running, and vmctl is 99" in str(work.ask("doctor", version="99"))

    home("down")
    found = findings(work)
    assert "Run 'vmctl up' on home" in found["peer home"] and "directory found" in found["directory"]
    assert "vmctl up" in findings(home, 1)["agent"]
    # A listener whose queue is full drops packets, as a firewall does.
    with socket.create_server((HOST, 0), backlog=0) as wall, socket.create_connection(wall.getsockname()):
        work("peer", "set", "home", "--address", f"{HOST}:{wall.getsockname()[1]}")
        assert "port is blocked" in findings(work)["peer home"]


def test_the_doctor_names_a_relayed_link(fleet, pair):
    home, work = pair
    for machine in pair:
        machine("config", "set", "directory_advertise", HOST)
        machine("config", "set", "advertise", f"{HOST}:1")
        machine("down")
        machine("up")
    until(lambda: work.peer(home)["relayed"], "they use the relay")
    assert "only through the directory" in findings(work)["peer home"]


@pytest.fixture
def patchwork(fleet, pair):
    """Work has written the second quarter, and lacks the rest but for the last, which holds no data."""
    home, work = pair
    fleet.set_links("--link", "metered")
    home("create", "desk", "--size", "2M")
    put(home, 1, size=3 * MiB // 2)
    put(work, 2, start=MiB // 2, size=MiB // 2)
    return work


def on_a_terminal(machine, columns, *words):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (40, columns))
    process = machine.start(
        [machine.fleet.programs / "vmctl", *words], stdout=terminal, env={**machine.env, "TERM": "xterm"}
    )
    os.close(terminal)
    machine.fleet.callback(os.close, screen)

    def read_until(text):
        shown = ""
        while text not in shown:
            shown += os.read(screen, 65536).decode()
        assert process.poll() in (None, 0)
        return shown

    return read_until


def test_the_map_shows_owners_and_what_is_here_with_and_without_colour(patchwork):
    plain = patchwork.vmctl("blocks", "desk", "--map").stdout
    rows = [line[10:] for line in plain.split("\n\n")[1].splitlines()]
    assert "".join(rows) == "h" * 128 + "W" * 128 + "h" * 128 + "." * 128
    assert max(map(len, plain.splitlines())) <= 80 and "written on home: H here (0 B), h not yet (1 MiB)" in plain

    wide = on_a_terminal(patchwork, 200, "blocks", "desk", "--map")("no data")
    assert "\x1b[" in wide and "h" * 128 in re.sub(r"\x1b\[[0-9;]*m", "", wide)


WIDTHS = ["198", "200", "202"]  # a quarter of a strip


def test_the_svg_has_a_strip_for_each_machine_and_a_legend(patchwork):
    patchwork("blocks", "desk", "--svg", "desk.svg")
    picture = ElementTree.parse(patchwork.folder / "desk.svg")
    texts = [node.text for node in picture.iterfind("{*}text")]
    assert {"home", "has 1 MiB of 1.5 MiB", "work", "has 512 KiB of 1.5 MiB", "written on work"} <= set(texts)
    quarters = [node.get("fill-opacity") for node in picture.iterfind("{*}rect") if node.get("width") in WIDTHS]
    assert quarters == ["1.0", "0.4", "1.0", "0.4", "1.0", "0.4"]
    assert "No such file" in patchwork.refusal(1, "blocks", "desk", "--svg", "no/where.svg")


def test_the_live_view_follows_a_sync_and_outlasts_the_agent(fleet, patchwork):
    read_until = on_a_terminal(patchwork, 80, "status", "--watch")
    read_until("Not safe to power off")
    patchwork.kill()
    read_until("Waiting for the agent")
    patchwork("up")
    fleet.set_links("--link", "auto")
    read_until("Safe to power off")


def test_each_command_has_help_that_opens_with_an_example_and_a_place_in_the_docs(home):
    def following(*words):
        return home.vmctl("--complete", *words, "").stdout.split()

    groups = ["peer", "directory", "config", "snapshot", "branch", "disk", "vault"]
    commands = [[word] for word in following() if word not in groups]
    commands += [[group, word] for group in groups for word in following(group)]
    assert len(commands) > 35
    manual = subprocess.run(["man", "--warnings", "-l", BUILD / "packaging/vmctl.1"], capture_output=True, text=True)
    assert manual.stderr == ""
    assert home.vmctl("help", "peer", "set").stdout == home.vmctl("peer", "set", "--help").stdout
    for words in commands:
        assert re.match(rf"Example: .*vmctl {' '.join(words)}", home.vmctl(*words, "--help").stdout)
        assert f"vmctl {' '.join(words)}" in manual.stdout
        assert f"`{' '.join(words)}" in (ROOT / "docs/commands.md").read_text()


# Each prints what it would offer at the end of the line in $LINE.
SHELLS = {
    "bash": '. ./vmctl.bash; read -ra COMP_WORDS <<<"${LINE}_"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1));'
    ' COMP_WORDS[-1]=${COMP_WORDS[-1]%_}; _vmctl; echo "${COMPREPLY[@]}"',
    "zsh": 'words=("${(@s: :)LINE}"); CURRENT=$#words; compadd() { print -- ${(P)2} };'
    " _files() { }; run() { . ./vmctl.zsh }; run",
    "fish": 'set -p fish_complete_path $PWD; complete -C "$LINE"',
}


@pytest.mark.parametrize("shell", SHELLS)
def test_shells_complete_commands_and_the_names_of_vms_and_machines(fleet, pair, shell):
    home = pair[0]
    begin(home)
    home("snapshot", "create", "desk", "monday")
    shutil.copy(ROOT / f"packaging/vmctl.{shell}", home.folder)
    home.env["PATH"] += f":{fleet.programs}"
    for line, expected in [
        ("vmctl resu", "resume"),
        ("vmctl resume ", "desk"),
        ("vmctl sync desk --to ", "work"),
        ("vmctl peer set w", "work"),
        ("vmctl snapshot restore desk ", "monday"),
        ("vmctl attach desk --re", "--read-only"),
    ]:
        assert home.run(["env", f"LINE={line}", shell, "-c", SHELLS[shell]]).stdout.split() == [expected], line


@pytest.mark.libvirt
@pytest.mark.parametrize("way", ["both on", "a vault"])
def test_the_quick_start_works_as_the_readme_has_it(fleet, way):
    machines = {name: fleet.stranger(name) for name in ("home", "work")}
    # So that they stay on loopback, and have names of their own.
    additions = {"init": ["--directory-listen", ANY_PORT], "join": []}
    for machine in machines.values():
        machine("config", "set", "listen", ANY_PORT)
    start_libvirt(*machines.values())
    xml = domain_xml(fleet, make_disk(fleet, {"letter": b"hello"})).replace("original", "debian12")
    virsh(machines["home"], "define", fleet.file("debian12.xml", xml))

    blocks = [block for block in (ROOT / "README.md").read_text().split("```") if "$ vmctl" in block]
    first, both_on, vault, last = blocks
    text = first + (both_on if way == "both on" else vault) + last
    text = text.replace("/media/me/stick", str(fleet.make_folder("stick")))
    token = code = ""
    for name, line in re.findall(r"^(home|work)\$ vmctl (.*)", text, re.M):
        words = [token if word.startswith("vmroam1-") else word for word in shlex.split(line, comments=True)]
        words += [*additions[words[0]], "--name", name] if words[0] in additions else []
        printed = machines[name].vmctl(*words, stdin=code).stdout
        token = printed.strip() if words[0] == "invite" else token
        code = re.search(r"vault1-\S+", printed)[0] if words[:2] == ["vault", "add"] else code
    assert Console(machines["work"])("cat /mnt/letter") == "hello"
