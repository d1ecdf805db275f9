"""An emulated PC with Debian 13 and the package.

It needs root, and a core to itself. A switch between its processes takes milliseconds, so by the true clock it would do
little but serve timers, and the seconds before a sleep would be worth nothing. libfaketime slows all its clocks down.
QEMU's -icount would too, but with that they can all but stop after a move.

QEMU emulates AMD's virtualisation, so the PC has a real KVM, beside a real systemd, logind, NetworkManager, AppArmor
and Yama. Two users are two machines. Each has a network card, and one cable joins the two, with no way out.

| machine | is | may use /dev/kvm |
| laptop | the PC itself: NetworkManager has its card, and its agent hears logind | once it has logged in at the seat |
| home | in a network namespace, and deaf to logind | always, and the system's libvirt too |
"""

import json
import shlex
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from tests.support.fleet import Fleet, Machine, T, Word, until
from tests.support.guest import Console, domain_xml, make_disk
from tests.support.pc_disk import USERS, make_pc_disk

# With addresses that are not random, QEMU translates a program once, and not at each start.
KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet mitigations=off nokaslr cryptomgr.notests no_timer_check nowatchdog"
    " tsc=reliable net.ifnames=0 norandmaps kvm.halt_poll_ns=0"
)
CLOCK_RATE = 0.2
# All is slow in the PC, and slower yet on a busy host.
PATIENCE_SECONDS = 600


def patiently(condition: Callable[[], T], what: str) -> T:
    """Like until(), but it leaves the PC's one processor some time for its work."""

    def look() -> T:
        if not (value := condition()):
            time.sleep(2)
        return value

    return until(look, what, PATIENCE_SECONDS)


def _connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    until(lambda: connection.connect_ex(str(path)) == 0, f"QEMU listens on {path.name}", 60)
    return connection


class SerialShell(Console):
    """The shell at the far end of one of the PC's serial ports."""

    def __init__(self, port: Path) -> None:
        self.fd = _connect(port).detach()
        self.file = open(self.fd, "rb", 0)
        self.seen = ""
        until(lambda: self._try("true", 10) is not None, f"a shell answers on {port.name}", PATIENCE_SECONDS)

    def __call__(self, command: str, seconds: float = 0) -> str:
        return super().__call__(command, seconds or PATIENCE_SECONDS)


class Pc:
    """It lives in the fleet's folder, and ends with the fleet."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.folder = fleet.folder
        # It is emulated by its own copy of QEMU, so that it is the same on any computer.
        self._prefix = make_pc_disk(self.folder).prefix
        self.guest_shell: SerialShell | None = None
        self.laptop, self.home = Account(self, "laptop"), Account(self, "home")

    def _command(self) -> list[str]:
        words = f"""qemu-system-x86_64 -nodefaults -display none -no-reboot -S
            -machine q35 -accel tcg,tb-size=1024 -cpu EPYC,+svm,+npt -smp 1 -m 4G
            -kernel pc.kernel -initrd pc.initrd -drive file=pc.raw,format=raw,if=virtio,cache=unsafe
            -virtfs local,path={self.folder},mount_tag=host,security_model=none,readonly=on
            -qmp unix:monitor,server,nowait -serial file:kernel.log
            -serial unix:root-shell,server,nowait -serial unix:guest-shell,server,nowait""".split()
        # A veth would not do: before a sleep, NetworkManager disconnects only what it takes for hardware.
        for name in USERS:
            words += ["-netdev", f"hubport,id={name}-plug,hubid=0"]
            words += ["-device", f"virtio-net-pci,id={name},netdev={name}-plug,romfile="]
        slow = ["env", "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1", f"FAKETIME=+0 x{CLOCK_RATE}"]
        return [*self._prefix, *slow, *words, "-append", KERNEL_OPTIONS]

    def boot(self, cable: bool = True) -> None:
        with open(self.folder / "qemu.log", "ab") as log:
            self.qemu = subprocess.Popen(self._command(), cwd=self.folder, stdin=subprocess.DEVNULL, stderr=log)
        self.fleet.children.append(self.qemu)
        self._monitor = self.fleet.enter_context(_connect(self.folder / "monitor"))
        self._monitor.settimeout(PATIENCE_SECONDS)
        self._messages = map(json.loads, self.fleet.enter_context(self._monitor.makefile()))
        self.monitor("qmp_capabilities")
        self.plug(cable)
        self.monitor("cont")
        self.root = self.fleet.enter_context(closing(SerialShell(self.folder / "root-shell")))

    def monitor(self, command: str, **arguments: Any) -> Any:
        """Returns QEMU's whole answer."""
        self._monitor.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())
        return next(message for message in self._messages if message.keys() & {"return", "error"})

    def plug(self, cable: bool) -> None:
        assert self.monitor("set_link", name="laptop", up=cable) == {"return": {}}

    def sleep(self, just_before: str) -> None:
        """Runs a command and sleeps. It wakes with the cable pulled, so what has crossed did so before the sleep."""
        self.root.send(f"{just_before} && systemctl suspend")
        next(message for message in self._messages if message.get("event") == "SUSPEND")
        self.plug(False)
        self.monitor("system_wakeup")  # refused if it has woken by itself, as it sometimes does
        patiently(lambda: self.root._try("! systemctl -q is-active sleep.target", 10) == ("", 0), "the PC is awake")

    def reboot(self, cable: bool) -> None:
        self.root.send("systemctl reboot")
        self.qemu.wait(PATIENCE_SECONDS)
        self.boot(cable)

    def log_in(self) -> None:
        """The laptop's user sits down, unless they are there."""
        self.root(
            "systemctl -q is-active seat || systemd-run -q -u seat -p User=laptop -p PAMName=login"
            " -p TTYPath=/dev/tty1 -p StandardInput=tty -E XDG_SEAT=seat0 -E XDG_VTNR=1 sleep infinity"
        )
        patiently(self.laptop.may_use_kvm, "the login has granted KVM")

    def log_out(self) -> None:
        self.root("systemctl stop seat; loginctl terminate-seat seat0; systemctl reset-failed")
        patiently(lambda: not self.laptop.may_use_kvm(), "KVM is closed again")

    def take(self, *files: Path) -> None:
        """Copies files of the fleet's folder into /srv. The share is not kept, for it would not survive a sleep."""
        self.root(
            "modprobe 9pnet_virtio && mount -t 9p -o trans=virtio,ro host /mnt"
            f" && install -m 644 -t /srv {' '.join(f'/mnt/{file.name}' for file in files)} && umount /mnt"
        )

    def journal(self, options: str) -> str:
        return self.root(f"journalctl -q --no-hostname -o short-monotonic {options} | cat")

    def denials(self) -> str:
        """What AppArmor has refused since the boot."""
        return self.root("dmesg | grep -F 'apparmor=\"DENIED\"' | cat")


class Account(Machine):
    """A user of the PC, with the installed programs and the usual folders. Only run() and what builds on it work."""

    def __init__(self, pc: Pc, name: str) -> None:
        self.pc = pc
        self.fleet = pc.fleet
        self.name = name
        self.programs = Path("/usr/bin")
        self.folder = Path("/home") / name
        self.libvirt_uri = "qemu:///session"
        self.prefix = ["setpriv", f"--reuid={name}", f"--regid={name}", "--init-groups", "--reset-env"]
        self.prefix += ["env", "-C", str(self.folder), f"XDG_RUNTIME_DIR=/run/user/{USERS[name]}"]
        self.prefix += ["PATH=/usr/bin:/usr/sbin"]
        if name == "home":
            self.prefix = ["nsenter", "--net=/run/netns/home", *self.prefix]

    def line(self, *command: Word) -> str:
        """What root's shell takes to run it as this user."""
        return shlex.join([*self.prefix, *map(str, command)])

    def run(self, command: Sequence[Word], status: int | None = 0, stdin: str = "") -> subprocess.CompletedProcess[str]:
        shown = self.pc.root(
            f"printf %s {shlex.quote(stdin)} | {self.line(*command)} >/run/out 2>/run/errors;"
            " echo $?; cat /run/out; echo '<errors>'; cat /run/errors"
        )
        code, _, rest = shown.partition("\n")
        out, _, errors = rest.partition("<errors>")
        if status is not None and int(code) != status:
            raise AssertionError(f"on {self.name}, {list(command)} gave {code}, not {status}:\n{out}{errors}")
        return subprocess.CompletedProcess(list(map(str, command)), int(code), out, errors.strip())

    def pid(self, daemon: str = "agent") -> int | None:
        shown = self.run(["systemctl", "--user", "show", "--value", "-p", "MainPID", f"vmroam-{daemon}"], None)
        return int(shown.stdout.strip() or 0) or None

    def may_use_kvm(self) -> bool:
        return self.run(["test", "-w", "/dev/kvm"], None).returncode == 0

    def use_libvirt(self, uri: str) -> None:
        self.libvirt_uri = uri
        self("config", "set", "libvirt_uri", uri)

    def import_guest(self, files: dict[str, bytes], vm: str = "desk", **options: Any) -> None:
        disk = make_disk(self.fleet, files, "32M", f"{vm}.raw")
        xml = domain_xml(self.fleet, disk, kind="kvm", **options).replace(str(self.fleet.folder), "/srv")
        self.pc.take(disk, self.fleet.file(f"{vm}.xml", xml), disk.with_name("vmlinuz"), disk.with_name("initramfs"))
        self("import", vm, "--xml", f"/srv/{vm}.xml")

    def console(self, domain: str = "desk") -> Console:
        """A shell in the guest that runs here. It ends the one before."""
        terminal = self.run(["virsh", "-q", "-c", self.libvirt_uri, "ttyconsole", domain]).stdout.strip()
        if self.pc.guest_shell:
            self.pc.guest_shell.close()
        self.pc.root(
            "[ -z $relay ] || { kill %%; wait $relay; } 2>/dev/null;"
            f" socat /dev/ttyS2,rawer {terminal},rawer 2>/dev/null & relay=$!"
        )
        self.pc.guest_shell = self.fleet.enter_context(closing(SerialShell(self.pc.folder / "guest-shell")))
        return self.pc.guest_shell
