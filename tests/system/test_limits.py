"""Past each limit comes a refusal that names it. The agent has little memory to spare, and a minute to answer."""

import contextlib
import json
import resource
import socket
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from tests.support.fleet import KiB, MiB, connected, until
from tests.system.marks import SANITIZED


@pytest.fixture
def capped(home):
    def cap(spare_mib=400):
        limit = home.memory_kib("VmData") * KiB + spare_mib * MiB
        if not SANITIZED:  # a sanitizer maps terabytes
            home.run(["prlimit", f"--pid={home.pid()}", f"--data={limit}"])
        return home

    home.prefix = ["timeout", "60"]
    pid = home.pid()
    yield cap
    assert home("status")["machine"]["pid"] == pid


def domain(disks, extra=""):
    devices = "".join(f"<disk><source file='disk.raw'/><target dev='vd{n}'/></disk>" for n in range(disks))
    return f"<domain type='kvm'><memory>1</memory><os/>{extra}<devices>{devices}</devices></domain>"


def test_disks_and_xml(fleet, capped):
    home = capped()
    fleet.file("disk.raw", bytes(4096))
    entities = "".join(f"<!ENTITY e{n} '{f'&e{n - 1};' * 10}'>" for n in range(1, 12))
    for xml, limit in [
        (domain(33), "limit is 32"),
        (domain(1, "<a>" * 70 + "</a>" * 70), "64 deep"),
        (domain(1, "<a>" * 100_000 + "</a>" * 100_000), "64 deep"),
        (domain(1, f"<title>{'x' * MiB}</title>"), "1 MiB"),
    ]:
        assert limit in home.refusal(1, "import", "desk", "--xml", fleet.file("domain.xml", xml))
    assert "larger than" in home.refusal(1, "import", "desk", "--xml", "/dev/zero")
    assert "16T" in home.refusal(2, "create", "desk", "--size", "16385G")

    xml = f"<!DOCTYPE domain [<!ENTITY e0 'ha'>{entities}]>" + domain(32, "<title>&e11;</title>")
    assert len(home("import", "desk", "--xml", fleet.file("domain.xml", xml))["disks"]) == 32
    assert "16 TiB" in home.refusal(1, "set", "desk", "--size", "17T")


def test_vms_and_snapshots(capped):
    home = capped()
    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda n: home.ask("create", vm=f"vm{n}", size=MiB), range(256)))
    made += [home.ask("snapshot create", vm="vm0", name=f"s{n}") for n in range(512)]
    assert all("result" in answer for answer in made)
    assert "256 VMs, which is the limit" in home.refusal(1, "create", "more", "--size", "1M")
    assert "512 snapshots and branches, which is the limit" in home.refusal(1, "snapshot", "create", "vm0")


def test_control_messages(capped):
    home = capped()
    for message, limit in [(b"[" * MiB + b"\n", "nested too deeply"), (b"x" * 9 * MiB, "longer than")]:
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(60)
            control.connect(str(home.home / "run/control"))
            with contextlib.suppress(ConnectionError):
                control.sendall(message)
            assert limit in json.loads(control.makefile().readline())["error"]["message"]


def test_connections(capped):
    stack_mib = max(resource.getrlimit(resource.RLIMIT_STACK)[0] // MiB, 8)
    home = capped(400 + 330 * stack_mib)
    home("create", "desk", "--size", "1G")
    uri = home("attach", "desk")["uri"]
    with contextlib.ExitStack() as clients:
        disks = [clients.enter_context(connected(uri)) for _ in range(256)]
        with pytest.raises(nbd.Error, match="policy"), connected(uri):
            pass
        assert "256 clients are connected" in home.run(["qemu-img", "info", uri], 1).stderr
        for _ in range(64):
            clients.enter_context(socket.socket(socket.AF_UNIX)).connect(str(home.home / "run/control"))
        assert "64 commands are running" in home.refusal(1, "list")
        assert disks[0].pread(512, 0) == bytes(512)
    until(lambda: home.vmctl("list", status=None).returncode == 0, "there is room again")
