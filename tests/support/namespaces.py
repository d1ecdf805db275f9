"""Network namespaces joined by a bridge, with NAT where a test wants it. They need root."""

import ctypes
import socket
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

from tests.support.fleet import Fleet


class Internet:
    """Addresses are from 198.51.100.0/24, in namespaces that have no way out."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.tag = uuid.uuid4().hex[:6]
        self.core = self._namespace("core")
        self.run(self.core, "ip link add bridge0 up type bridge")

    def _namespace(self, name: str) -> str:
        full = f"vmroam-{self.tag}-{name}"
        subprocess.run(["ip", "netns", "add", full], check=True)
        self.fleet.cleanups.callback(lambda: subprocess.run(["ip", "netns", "delete", full], check=True))
        self.run(full, "ip link set lo up")
        return full

    @staticmethod
    def prefix(namespace: str) -> list[str]:
        return ["ip", "netns", "exec", namespace]

    def run(self, namespace: str, *commands: str, stdin: str = "") -> None:
        for command in commands:
            subprocess.run([*self.prefix(namespace), *command.split()], check=True, input=stdin, text=True)

    @staticmethod
    def socket_in(namespace: str) -> socket.socket:
        """A TCP socket of that namespace, for any thread of ours."""

        def make() -> socket.socket:
            with open(f"/run/netns/{namespace}") as file:
                assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
            return socket.socket()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()

    def router_of(self, name: str) -> str:
        return f"vmroam-{self.tag}-{name}-router"

    def public_host(self, name: str, number: int) -> str:
        host = self._namespace(name)
        self.run(self.core, f"ip link add to{number} up master bridge0 type veth peer name wan netns {host}")
        self.run(host, f"ip address add 198.51.100.{number}/24 dev wan", "ip link set wan up")
        return host

    def host_behind_nat(self, name: str, number: int) -> str:
        """Its router lets connections out and none in."""
        router = self.public_host(f"{name}-router", number)
        host = self._namespace(name)
        self.run(router, f"ip link add lan up type veth peer name eth netns {host}")
        self.run(router, f"ip address add 192.168.{number}.1/24 dev lan", "sysctl -qw net.ipv4.ip_forward=1")
        rules = """table ip router {
            chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
            chain through { type filter hook forward priority 0; iifname "wan" ct state new drop; }
        }"""
        self.run(router, "nft -f -", stdin=rules)
        self.run(host, f"ip address add 192.168.{number}.2/24 dev eth", "ip link set eth up")
        self.run(host, f"ip route add default via 192.168.{number}.1")
        return host
