"""Machines on loopback, made of the real programs. The tests, the benchmarks and the demo all use them."""

import contextlib
import fcntl
import ipaddress
import json
import os
import pwd
import select
import shutil
import signal
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import nbd

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("VMROAM_BUILD", "build")

# Each process has two loopback addresses of its own, so that no other takes the port of a daemon that is down.
HOST, NEXT_HOST = (str(ipaddress.IPv4Address("127.64.0.0") + 2 * os.getpid() + step) for step in (0, 1))
ANY_PORT = f"{HOST}:0"

KiB = 1 << 10
MiB = 1 << 20
GiB = 1 << 30

T = TypeVar("T")
Word = str | int | Path


def until(condition: Callable[[], T], what: str, seconds: float = 30) -> T:
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s in vain until {what}")
        time.sleep(0.02)
    return value


def is_listening(path: Path) -> bool:
    """A unix socket's file is there a moment before anything listens at it."""
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def end_process(pid: int, how: int = signal.SIGKILL) -> None:
    """Returns when it is gone."""
    with contextlib.suppress(ProcessLookupError):
        process = os.pidfd_open(pid)
        try:
            signal.pidfd_send_signal(process, how)
            select.select([process], [], [], 60)
        finally:
            os.close(process)


def children_of(pid: int) -> list[int]:
    return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@dataclass(frozen=True)
class Profile:
    bits_per_second: float
    round_trip_ms: float
    queue_ms: float

    def words(self) -> list[str]:
        return [str(self.bits_per_second), str(self.round_trip_ms), str(self.queue_ms)]


LAN = Profile(1e9, 0.2, 20)
WAN = Profile(20e6, 40, 150)
SLOW_WAN = Profile(7e6, 80, 150)
FIBRE = Profile(300e6, 100, 50)
UNSHAPED = Profile(100e9, 0, 100)


class Link:
    """One link between two sites, shared by all that is forwarded through it."""

    def __init__(self, profile: Profile) -> None:
        self.process = subprocess.Popen(
            [str(BUILD / "tests/link_relay"), HOST, *profile.words()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def tell(self, line: str) -> str:
        assert self.process.stdin and self.process.stdout
        print(line, file=self.process.stdin, flush=True)
        return str(self.process.stdout.readline()).strip()

    def forward(self, port: int, client_side: int = 0) -> int:
        return int(self.tell(f"forward {port} {client_side}"))

    def shape(self, profile: Profile) -> None:
        self.tell("shape " + " ".join(profile.words()))

    def sent(self, side: int) -> int:
        return int(self.tell("stats").split()[side])

    def accepted(self) -> int:
        return int(self.tell("accepted"))

    def carried(self) -> int:
        return sum(map(int, self.tell("stats").split()))

    def close(self) -> None:
        self.process.communicate("")


class Machine:
    def __init__(self, fleet: "Fleet", name: str, prefix: Sequence[str] = ()) -> None:
        self.fleet = fleet
        self.name = name
        self.prefix = list(prefix)  # what to run its commands under, such as a network namespace
        self.programs = fleet.programs
        self.folder = fleet.make_folder(name)
        self.home = self.folder / "v"
        self.libvirtd: subprocess.Popen[bytes] | None = None
        self.libvirt_uri = "qemu:///session"
        self.env = {
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": str(self.folder),
            "XDG_RUNTIME_DIR": str(self.folder),
            "VMROAM_HOME": str(self.home),
            "LIBVIRT_AUTOSTART": "0",
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={self.folder}/bus",
            **{key: value for key, value in os.environ.items() if key == "VMROAM_LOG" or key.endswith("SAN_OPTIONS")},
        }

    def start(self, command: Sequence[Word], **options: Any) -> "subprocess.Popen[Any]":
        """Starts any program as this machine's user."""
        options = {"stdin": subprocess.DEVNULL, "cwd": self.folder, "env": self.env, **options}
        interruptible = ["env", "--default-signal=INT"]  # whatever a shell starts with & ignores Ctrl-C
        process = subprocess.Popen([*interruptible, *self.prefix, *self.fleet.as_user, *map(str, command)], **options)
        self.fleet.children.append(process)
        return process

    def run(self, command: Sequence[Word], status: int | None = 0, stdin: str = "") -> subprocess.CompletedProcess[str]:
        process = self.start(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        out, errors = process.communicate(stdin, timeout=600)
        if status is not None and process.returncode != status:
            raise AssertionError(
                f"on {self.name}, {list(command)} gave {process.returncode}, not {status}:\n{out}{errors}"
            )
        return subprocess.CompletedProcess(process.args, process.returncode, out, errors)

    def vmctl(self, *words: Word, status: int | None = 0, stdin: str = "") -> subprocess.CompletedProcess[str]:
        return self.run([self.programs / "vmctl", *words], status, stdin)

    def begin(self, *words: Word) -> "subprocess.Popen[str]":
        """Starts vmctl and does not wait."""
        return self.start([self.programs / "vmctl", *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def __call__(self, *words: Word) -> Any:
        """Runs vmctl, which must succeed, and returns its JSON."""
        return json.loads(self.vmctl(*words, "--json").stdout)

    def ask(self, command: str, **arguments: Any) -> Any:
        """The agent's last line, without the cost of starting vmctl."""
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(120)
            control.connect(str(self.home / "run/control"))
            control.sendall(json.dumps({"version": 1, "command": command, "arguments": arguments}).encode() + b"\n")
            messages = map(json.loads, control.makefile())
            return next(message for message in messages if message.keys() & {"result", "error", "confirm"})

    def enter(self, founder: "Machine") -> None:
        """Founds a fleet, or joins that of another machine."""
        if founder is self:
            self("init", "--name", self.name, "--listen", ANY_PORT, "--directory-listen", ANY_PORT)
        else:
            self("join", founder("invite")["token"], "--name", self.name, "--listen", ANY_PORT)

    def memory_kib(self, field: str = "VmRSS", daemon: str = "agent") -> int:
        return int(Path(f"/proc/{self.pid(daemon)}/status").read_text().split(f"{field}:")[1].split()[0])

    def refusal(self, status: int, *words: Word) -> str:
        return self.vmctl(*words, status=status).stderr

    def port(self, key: str = "listen") -> int:
        return int(self("config", "get", key)["value"].rsplit(":", 1)[1])

    def pid(self, daemon: str = "agent") -> int | None:
        """The holder of the daemon's lock, which nothing but our daemon can be."""
        layout = "hhqqi"
        with contextlib.suppress(FileNotFoundError), open(self.home / "data" / f"{daemon}.lock") as lock:
            kind, _, _, _, pid = struct.unpack(
                layout, fcntl.fcntl(lock, fcntl.F_GETLK, struct.pack(layout, fcntl.F_WRLCK, 0, 0, 0, 0))
            )
            return None if kind == fcntl.F_UNLCK else int(pid)
        return None

    def kill(self, daemon: str = "agent") -> None:
        if pid := self.pid(daemon):
            end_process(pid)

    @contextlib.contextmanager
    def frozen(self, daemon: str = "agent") -> Iterator[None]:
        pid = self.pid(daemon)
        assert pid
        os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(pid, signal.SIGCONT)

    def peer(self, other: "Machine") -> Any:
        return next(peer for peer in self("peers")["peers"] if peer["name"] == other.name)

    def replica(self, vm: str, other: "Machine") -> Any:
        return next(replica for replica in self("status", vm)["replicas"] if replica["machine"] == other.name)

    @contextlib.contextmanager
    def attached(self, vm: str, *options: str) -> Iterator[nbd.NBD]:
        """A libnbd client. The VM stays attached afterwards."""
        with connected(self("attach", vm, *options)["uri"]) as disk:
            yield disk

    def store_bytes(self) -> int:
        total = 0
        for path in (self.home / "data/store").iterdir():
            with contextlib.suppress(FileNotFoundError):
                total += path.stat().st_blocks * 512
        return total

    def log(self) -> str:
        return "".join(
            f"--- {self.name} {path.name}\n{path.read_text()}" for path in sorted(self.home.glob("log/*.log"))
        )


@contextlib.contextmanager
def connected(uri: str) -> Iterator[nbd.NBD]:
    disk = nbd.NBD()
    disk.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
    disk.connect_uri(uri)
    try:
        yield disk
    finally:
        with contextlib.suppress(nbd.Error):
            disk.shutdown(nbd.SHUTDOWN_ABANDON_PENDING)


class Fleet(contextlib.ExitStack):
    """Everything lives in one temporary folder and runs as an ordinary user, even for root. Leaving removes it all."""

    def __init__(self) -> None:
        super().__init__()
        self.user = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
        drop_root = ["setpriv", f"--reuid={self.user.pw_uid}", f"--regid={self.user.pw_gid}", "--clear-groups"]
        self.as_user = drop_root if os.geteuid() == 0 else []
        # Socket paths must be short.
        self.folder = Path(tempfile.mkdtemp(prefix="vmr", dir=os.environ.get("VMROAM_FLEETS", "/tmp")))
        self.callback(shutil.rmtree, self.folder)
        self.give(self.folder)
        self.machines: list[Machine] = []
        self.children: list[subprocess.Popen[Any]] = []
        self.cleanups = self.enter_context(contextlib.ExitStack())  # these run after the processes have ended
        self.callback(self._end_processes)
        self.programs = self.install(BUILD, "bin")

    def __exit__(self, *details: Any) -> Literal[False]:
        super().__exit__(*details)
        return False

    def _end_processes(self) -> None:
        for child in self.children:
            # A wrapper such as bwrap would be outlived by the program that it runs.
            wrapped = children_of(child.pid) if child.poll() is None else []
            child.kill()
            for pid in wrapped:
                end_process(pid)
            child.wait()
        for machine in self.machines:
            machine.kill("agent")
            machine.kill("directory")

    def give(self, path: Path) -> Path:
        os.chown(path, self.user.pw_uid, self.user.pw_gid)
        return path

    def make_folder(self, name: str) -> Path:
        (self.folder / name).mkdir()
        return self.give(self.folder / name)

    def install(self, build: Path, name: str) -> Path:
        """The fleet's user may be unable to read the checkout."""
        folder = self.make_folder(name)
        for program in (build / "bin").iterdir():
            if program.is_file():
                Path(shutil.copy(program, folder)).chmod(0o755)
        return folder

    def file(self, name: str, contents: bytes | str) -> Path:
        path = self.folder / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return self.give(path)

    def stranger(self, name: str, prefix: Sequence[str] = ()) -> Machine:
        """A machine that has not joined."""
        self.machines.append(Machine(self, name, prefix))
        return self.machines[-1]

    def add(self, *names: str) -> list[Machine]:
        """The first machine founds the fleet."""
        for name in names:
            self.stranger(name).enter(self.machines[0])
        return self.machines[-len(names) :]

    def set_links(self, *options: str) -> None:
        for machine in self.machines:
            for other in self.machines:
                if other is not machine:
                    machine("peer", "set", other.name, *options)

    def link(self, profile: Profile) -> Link:
        link = Link(profile)
        self.callback(link.close)
        return link

    def separate(self, here: Sequence[Machine], there: Sequence[Machine], profile: Profile) -> Link:
        """Puts a link between two sites; `here` is its side 0."""
        link = self.link(profile)
        for side, (callers, callees) in enumerate([(here, there), (there, here)]):
            for callee in callees:
                address = f"{HOST}:{link.forward(callee.port(), side)}"
                for caller in callers:
                    caller("peer", "set", callee.name, "--address", address)
        return link
