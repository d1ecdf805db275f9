import pytest

from tests.support.data import noise, read, write
from tests.support.fleet import MiB, until
from tests.support.namespaces import Internet
from tests.system.marks import needs_root

pytestmark = needs_root("a network namespace")


@pytest.fixture
def internet(fleet):
    return Internet(fleet)


def found(fleet, internet):
    server = fleet.stranger("server", internet.prefix(internet.public_host("server", 1)))
    server("init", "--name", "server")
    return server


def join(fleet, server, name, namespace):
    machine = fleet.stranger(name, Internet.prefix(namespace))
    machine("join", server("invite")["token"], "--name", name)
    return machine


def test_machines_behind_two_nats_switch_through_the_directory(fleet, internet):
    server = found(fleet, internet)
    home = join(fleet, server, "home", internet.host_behind_nat("home", 2))
    work = join(fleet, server, "work", internet.host_behind_nat("work", 3))

    # The server cannot dial home, and fetches from it over the connection that home made.
    until(lambda: server.peer(home)["reachable"] and not server.peer(home)["relayed"], "home has dialled the server")
    home("import", "small", fleet.file("small.raw", noise(MiB)))
    server("sync", "small")
    assert not server.peer(home)["relayed"]

    until(lambda: work.peer(home)["reachable"] and home.peer(work)["reachable"], "the relay connects them")
    assert work.peer(home)["relayed"]
    server.kill("agent")
    home("import", "desk", fleet.file("disk.raw", noise(24 * MiB, 1)))
    with work.attached("desk") as disk:
        assert read(disk, 24 * MiB) == noise(24 * MiB, 1)
        write(disk, noise(MiB, 2))
    server.kill("directory")
    server.start([fleet.programs / "vmroam-directory"])
    until(lambda: home.vmctl("sync", "desk", status=None).returncode == 0, "the relay is back", 60)
    with home.attached("desk") as disk:
        assert read(disk, MiB) == noise(MiB, 2)


def test_a_laptop_that_changes_its_address_is_found_again(fleet, internet):
    server = found(fleet, internet)
    namespace = internet.public_host("laptop", 2)
    laptop = join(fleet, server, "laptop", namespace)
    assert server.peer(laptop)["addresses"] == ["198.51.100.2:7440"]
    laptop("create", "desk", "--size", "1G")
    with laptop.attached("desk") as disk:
        internet.run(namespace, "ip address flush dev wan scope global", "ip address add 198.51.100.9/24 dev wan")
        write(disk, noise(MiB))
        until(lambda: server.peer(laptop)["addresses"] == ["198.51.100.9:7440"], "the server knows the new address")
        until(lambda: laptop.replica("desk", server)["current"], "replication goes on")
