"""Host names, in a network namespace with a name server and a hosts file of its own."""

import subprocess
import sys

import pytest

from tests.support.fleet import until
from tests.support.namespaces import Internet
from tests.system.hosts import findings
from tests.system.instants import begin, seen
from tests.system.marks import needs_root

pytestmark = needs_root("a network namespace")

SILENT_SERVER = """import socket, signal
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))
print(flush=True)
signal.pause()"""


class Site:
    def __init__(self, fleet):
        self.hosts = fleet.file("hosts", "")
        # One look-up that gets no answer takes five minutes.
        resolver = fleet.file("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
        mounts = f'mount --bind {self.hosts} /etc/hosts && mount --bind {resolver} /etc/resolv.conf && exec "$@"'
        self.prefix = [*Internet.prefix(Internet(fleet).core), "sh", "-c", mounts, "sh"]
        self.home, self.work = (fleet.stranger(name, self.prefix) for name in ("home", "work"))

    def pair(self, listen, advertise):
        places = ["--listen", f"{listen}:7440", "--directory-listen", f"{listen}:7441", "--advertise", advertise]
        self.home("init", "--name", "home", *places)
        # Home cannot dial work, so all depends on work's dialling.
        unreachable = ["--listen", "127.0.0.9:7440", "--advertise", "127.0.0.9:1"]
        self.work("join", self.home("invite")["token"], "--name", "work", *unreachable)

    def await_direct_link(self):
        until(lambda: (peer := self.work.peer(self.home))["reachable"] and not peer["relayed"], "work has dialled home")


@pytest.fixture
def site(fleet):
    return Site(fleet)


def test_a_silent_name_server_stops_no_link_to_a_number(fleet, site):
    server = subprocess.Popen([*site.prefix, sys.executable, "-c", SILENT_SERVER], stdout=subprocess.PIPE)
    fleet.children.append(server)
    server.stdout.readline()
    site.pair("127.0.0.1", "home.test,127.0.0.1")
    begin(site.home)
    site.work("sync", "desk")
    site.home("down")
    assert seen(site.work) == [1]
    site.work("down")


@pytest.mark.parametrize(
    "numbers, listen",
    [("::1", "[::1]"), ("::1", "home.test"), ("::1 127.0.0.2", "127.0.0.2"), ("127.0.0.2 ::1", "[::1]")],
)
def test_a_name_leads_to_whichever_of_its_numbers_answers(site, numbers, listen):
    site.hosts.write_text("".join(f"{number} home.test\n" for number in numbers.split()))
    site.pair(listen, "home.test")
    site.await_direct_link()


def test_a_name_is_followed_to_its_new_number_and_the_doctor_says_when_it_has_none(site):
    site.hosts.write_text("127.0.0.2 home.test\n")
    site.pair("home.test", "home.test")
    site.await_direct_link()
    site.home("down")
    site.hosts.write_text("")
    assert "gives no address for home.test" in findings(site.work)["peer home"]
    site.hosts.write_text("127.0.0.3 home.test\n")
    site.home("up")
    site.await_direct_link()


@pytest.mark.parametrize("listen", ["198.51.100.7", "home.test"])
def test_a_machine_works_without_its_address_and_listens_once_that_is_back(site, listen):
    def change_address(how):
        site.hosts.write_text("198.51.100.7 home.test\n" if how == "add" else "")
        subprocess.run([*site.prefix, "ip", "address", how, "198.51.100.7/32", "dev", "lo"], check=True)

    change_address("add")
    site.pair(listen, listen)
    site.home("down")
    change_address("del")
    site.home("up")
    begin(site.home)
    for key in ("listen", "directory_listen"):
        assert f"lacks the address {listen}" in findings(site.home)[key]
    assert f"lacks the address {listen}" in site.home.vmctl("config", "set", "listen", f"{listen}:7440").stderr
    change_address("add")
    site.await_direct_link()
    assert seen(site.work) == [1]
    until(lambda: site.home.vmctl("doctor", status=None).returncode == 0, "the directory is in reach too")
    assert not findings(site.home).keys() & {"listen", "directory_listen"}
