"""Carries a real Linux guest between three machines on loopback, and then between two that never meet. scripts/demo
runs it."""

import hashlib
import shlex
import shutil
import signal
import sys
import time

from tests.support.data import noise
from tests.support.fleet import ANY_PORT, WAN, Fleet, Machine, MiB, Word, until
from tests.support.guest import Console, domain_xml, import_guest, make_disk, start_libvirt
from tests.support.vaults import NOWHERE, in_folder

ARCHIVE = noise(48 * MiB)


def say(text: str) -> None:
    print(f"\n# {text}", flush=True)


def vmctl(machine: Machine, *words: Word, stdin: str = "") -> str:
    shown = [str(word)[:20] + "..." if str(word).startswith("vmroam1-") else shlex.quote(str(word)) for word in words]
    print(f"{machine.name}$ vmctl {' '.join(shown)}", flush=True)
    result = machine.vmctl(*words, stdin=stdin)
    lines = (result.stderr + result.stdout).splitlines()
    print("\n".join(lines if len(lines) <= 14 else [*lines[:12], f"... and {len(lines) - 12} more"]), flush=True)
    return result.stdout.strip()


def in_guest(console: Console, command: str, expected: str = "") -> None:
    print(f"guest# {command}", flush=True)
    output = console(command)
    print(output, end="\n" if output else "", flush=True)
    if expected not in output:
        sys.exit(f"The guest should have printed {expected!r}.")


def pair_machines(fleet: Fleet) -> list[Machine]:
    say("Three machines pair up. Each has a folder and a libvirt of its own.")
    home, *others = [fleet.stranger(name) for name in ("home", "work", "laptop")]
    vmctl(home, "init", "--name", "home", "--listen", ANY_PORT, "--directory-listen", ANY_PORT)
    for machine in others:
        vmctl(machine, "join", vmctl(home, "invite"), "--name", machine.name, "--listen", ANY_PORT)
    start_libvirt(*fleet.machines)
    say("The links are metered for now, so that no block moves until it is read.")
    fleet.set_links("--link", "metered")
    vmctl(home, "peers")
    return fleet.machines


def boot_at_home(fleet: Fleet, home: Machine) -> None:
    say("A Linux guest boots at home, and writes a file.")
    (home.folder / "desk.xml").write_text(domain_xml(fleet, make_disk(fleet, {"archive": ARCHIVE})))
    fleet.give(home.folder / "desk.xml")
    vmctl(home, "import", "desk", "--xml", "desk.xml")
    vmctl(home, "resume", "desk")
    in_guest(Console(home), "echo 'written at home' > /mnt/letter")
    vmctl(home, "stop", "desk")


def resume_at_work(fleet: Fleet, work: Machine) -> Console:
    say("It resumes at work, where none of its disk is, and finds its file.")
    vmctl(work, "resume", "desk")
    guest = Console(work)
    in_guest(guest, "cat /mnt/letter", "written at home")
    vmctl(work, "status", "desk")
    if work("status", "desk")["missing_bytes"] < len(ARCHIVE):
        sys.exit("Most of the disk should still have been at home.")
    vmctl(work, "blocks", "desk", "--offset", "16M", "--length", "112M")

    say("The links open, and the background pull brings the rest.")
    fleet.set_links("--link", "auto")
    until(lambda: all(r["current"] for r in work("status", "desk")["replicas"]), "the pull has ended", 120)
    vmctl(work, "blocks", "desk", "--offset", "16M", "--length", "112M")
    vmctl(work, "status", "desk")
    in_guest(guest, "md5sum /mnt/archive", hashlib.md5(ARCHIVE).hexdigest())
    return guest


def switch_to_laptop(fleet: Fleet, guest: Console, laptop: Machine) -> None:
    say("The laptop goes far away: 20 Mbit/s, with a round trip of 40 ms. The guest keeps a secret in memory only.")
    link = fleet.separate([machine for machine in fleet.machines if machine is not laptop], [laptop], WAN)
    in_guest(guest, "echo swordfish > /tmp/secret")
    vmctl(laptop, "peers")
    say("It moves to the laptop as it runs.")
    began, before = time.monotonic(), link.carried()
    vmctl(laptop, "resume", "desk")
    print(f"That took {time.monotonic() - began:.1f} s, and {(link.carried() - before) / 1e6:.1f} MB crossed the link.")
    in_guest(Console(laptop), "cat /tmp/secret /mnt/letter", "swordfish")
    vmctl(laptop, "status", "desk")


def commute(fleet: Fleet) -> None:
    say("Two other PCs are never on together, and cannot reach each other. All that they share is a USB disk.")
    home, work, new = [fleet.stranger(name) for name in ("home", "work", "new")]
    start_libvirt(*fleet.machines)
    usb = in_folder(fleet, "usb").location
    vmctl(home, "init", "--name", "home", "--listen", ANY_PORT, "--directory-listen", ANY_PORT)
    code = next(word for word in vmctl(home, "vault", "add", "usb", usb).split() if word.startswith("vault1-"))
    vmctl(home, "down")
    vmctl(work, "join", "--vault", usb, "--name", "work", "--listen", ANY_PORT, stdin=code)
    work("peer", "set", "home", "--address", NOWHERE)
    say("Work's background data is held to 1 MB/s, so that the guest runs before its disk has arrived.")
    vmctl(work, "vault", "set", "usb", "--limit", "1M")
    vmctl(work, "down")
    home("up")
    home("peer", "set", "work", "--address", NOWHERE)
    import_guest(home, {"archive": ARCHIVE})

    diary: list[str] = []
    for number, day in enumerate(["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"]):
        here = [home, work][number % 2]
        say(f"{day}, at {here.name}. The guest keeps its diary in memory only.")
        vmctl(here, "up")
        vmctl(here, "resume", "desk")
        if day == "Monday" and here("status", "desk")["missing_bytes"] == 0:
            sys.exit("Some of the disk should still have been in the vault.")
        diary.append(day)
        in_guest(Console(here), f"echo -n '{day} ' >> /tmp/diary; cat /tmp/diary; echo", " ".join(diary))
        vmctl(here, "suspend", "desk")
        vmctl(here, "down")

    say("Both PCs are destroyed. A new one has only the USB disk and the recovery code.")
    for machine in (home, work):
        shutil.rmtree(machine.home)
    vmctl(new, "join", "--vault", usb, "--name", "new", "--listen", ANY_PORT, stdin=code)
    vmctl(new, "resume", "desk")
    guest = Console(new)
    in_guest(guest, "cat /tmp/diary; echo", " ".join(diary))
    in_guest(guest, "md5sum /mnt/archive", hashlib.md5(ARCHIVE).hexdigest())
    vmctl(new, "vault", "list")
    say("That is all. Cleaning up.")
    vmctl(new, "stop", "desk")


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with Fleet() as fleet:
        home, work, laptop = pair_machines(fleet)
        boot_at_home(fleet, home)
        switch_to_laptop(fleet, resume_at_work(fleet, work), laptop)
        vmctl(laptop, "stop", "desk")
        for machine in reversed(fleet.machines):
            vmctl(machine, "down")
    with Fleet() as fleet:
        commute(fleet)


if __name__ == "__main__":
    main()
