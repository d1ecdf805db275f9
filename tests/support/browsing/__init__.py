"""A desktop as people have it: Debian 12 with X and Firefox, and a scripted person. Making it needs root."""

import base64
import json
import shutil
import threading
import time
from pathlib import Path
from typing import Any

from tests.support.debian import CACHE, Root, fresh_root, run
from tests.support.fleet import BUILD, Fleet, Machine, until
from tests.support.guest import GUEST_AGENT_CHANNEL, virsh

PACKAGES = """dbus dbus-x11 firefox-esr fonts-dejavu-core linux-image-amd64 openbox procps python3-doc qemu-guest-agent
    udev x11-xserver-utils xdotool xinit xserver-xorg-core xserver-xorg-input-libinput xterm zstd""".split()
KERNEL_OPTIONS = (
    "root=/dev/vda rw init=/usr/local/bin/init.sh console=ttyS0 quiet"
    " cryptomgr.notests mitigations=off no5lvl no_timer_check nokaslr nowatchdog tsc=reliable"
)
# Firefox keeps its history, caches and session as shipped. It skips its greetings, and what emulation is too slow for.
TURNED_OFF = """browser.aboutwelcome.enabled browser.newtab.preload browser.newtabpage.enabled
    browser.preonboarding.enabled browser.sessionstore.resume_from_crash browser.shell.checkDefaultBrowser
    browser.translations.enable browser.urlbar.suggest.searches datareporting.policy.dataSubmissionEnabled
    dom.ipc.processPrelaunch.enabled general.smoothScroll toolkit.telemetry.reportingpolicy.firstRun""".split()
PREFERENCES = {
    **dict.fromkeys(TURNED_OFF, False),
    "accessibility.force_disabled": 1,
    "browser.startup.homepage_override.mstone": "ignore",
    "dom.max_script_run_time": 0,
    "layout.frame_rate": 2,
    "termsofuse.bypassNotification": True,
    "ui.prefersReducedMotion": 1,
}


def _install(root: Root) -> None:
    root.write("etc/initramfs-tools/conf.d/few", "MODULES=list\n")
    root.write("etc/initramfs-tools/modules", "crc32c_generic\next4\nvirtio_blk\nvirtio_pci\n")
    root("apt-get -qq update")
    root.install(" ".join(PACKAGES))
    root("apt-get clean; useradd -m person")
    for script in Path(__file__).parent.glob("*.sh"):
        root.write(f"usr/local/bin/{script.name}", script.read_text())
    shutil.copy(BUILD / "tests/guest_helper", root.path / "usr/local/bin")
    lines = [f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in PREFERENCES.items()]
    root.write("home/person/profile/user.js", "".join(lines))
    # A first start takes minutes under emulation, so it is made here, with no network.
    root(
        "cd /home/person; chown -R person: .; unshare --net timeout 120 runuser -u person --"
        " firefox-esr --headless --profile profile --screenshot first.png file:///usr/share/doc/python3/html/index.html"
    )


def made() -> Path:
    """Returns the folder with its disk, kernel and initrd. They stay in build/; remove them to have them made again."""
    folder = CACHE / "browsing"
    if not (folder / "disk.raw").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        root = fresh_root(12).copy(folder / "root")
        _install(root)
        for name, pattern in [("vmlinuz", "vmlinuz-*"), ("initrd", "initrd.img-*")]:
            shutil.copy(next((root.path / "boot").glob(pattern)), folder / name)
        eager = "lazy_itable_init=0,lazy_journal_init=0"
        run("/usr/sbin/mkfs.ext4", "-q", "-b", 4096, "-E", eager, "-d", root.path, folder / "draft", "6G")
        shutil.rmtree(root.path)
        (folder / "draft").rename(folder / "disk.raw")
    return folder


class BrowsingGuest:
    """It is called desk, and has no network card. Wherever it runs, its heartbeat goes into one file."""

    def __init__(self, fleet: Fleet, memory_gib: int = 2) -> None:
        folder = fleet.make_folder("browsing")
        for name in ("disk.raw", "vmlinuz", "initrd"):
            run("cp", "--sparse=always", made() / name, folder / name)
            fleet.give(folder / name)
        self.serial = fleet.file("browsing/serial", "")
        self.xml = fleet.file(
            "browsing/desk.xml",
            f"""<domain type='qemu'><name>desk</name><memory unit='GiB'>{memory_gib}</memory>
              <os><type arch='x86_64' machine='pc'>hvm</type><kernel>{folder}/vmlinuz</kernel>
                <initrd>{folder}/initrd</initrd><cmdline>{KERNEL_OPTIONS}</cmdline></os>
              <features><acpi/></features>
              <devices>
                <disk type='file'><source file='{folder}/disk.raw'/><target dev='vda' bus='virtio'/></disk>
                <video><model type='virtio'/></video>
                <serial type='file'><source path='{self.serial}' append='on'/></serial>{GUEST_AGENT_CHANNEL}
              </devices></domain>""",
        )

    def _ask(self, machine: Machine, command: str, **arguments: Any) -> Any:
        request = json.dumps({"execute": command, "arguments": arguments})
        answer = virsh(machine, "qemu-agent-command", "desk", request, status=None)
        return json.loads(answer)["return"] if answer.startswith('{"return"') else None

    def shell(self, machine: Machine, script: str) -> str:
        """Runs a script as root in the guest on that machine, once it has booted, and returns what it printed."""
        arguments = {"path": "/bin/sh", "arg": ["-ec", script], "capture-output": True}
        started = until(lambda: dict(self._ask(machine, "guest-exec", **arguments) or {}), "the guest has booted", 600)
        while not ((status := self._ask(machine, "guest-exec-status", **started)) and status["exited"]):
            time.sleep(1)  # each look takes some of the guest's one processor
        assert status["exitcode"] == 0, status
        return base64.b64decode(status.get("out-data", "")).decode().strip()

    def await_windows(self, machine: Machine) -> None:
        self.shell(machine, "timeout 900 sh -c 'until [ -e /tmp/steps ]; do sleep 3; done'")

    def set_working(self, machine: Machine, working: bool) -> None:
        self.shell(machine, "touch /tmp/working" if working else "rm -f /tmp/working")


class Heartbeat:
    """Listens to a guest's ten beats a second, from entering until one second's worth after leaving."""

    def __init__(self, guest: BrowsingGuest) -> None:
        self.path = guest.serial
        self.times: list[float] = []
        self.ended = threading.Event()
        self.thread = threading.Thread(target=self._listen)

    def _listen(self) -> None:
        with open(self.path, "rb", 0) as serial:
            serial.seek(0, 2)
            while not self.ended.wait(0.004):
                self.times += [time.monotonic()] * serial.read().count(b"\n")

    def _await_beats(self, count: int) -> None:
        enough = len(self.times) + count
        until(lambda: len(self.times) >= enough, "the guest's heart beats")

    def __enter__(self) -> "Heartbeat":
        self.thread.start()
        self._await_beats(1)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if not failure:
                self._await_beats(10)
        finally:
            self.ended.set()
            self.thread.join()

    def longest_silence(self) -> float:
        """It includes the tenth of a second between any two beats."""
        return max(later - earlier for earlier, later in zip(self.times, self.times[1:]))
