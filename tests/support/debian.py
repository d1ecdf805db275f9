"""Fresh Debian systems from debootstrap: folders to run programs in, and a disk that boots one. They need root."""

import contextlib
import fcntl
import platform
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from tests.support.fleet import ROOT, MiB, Word

CODENAMES = {12: "bookworm", 13: "trixie"}
CACHE = ROOT / "build/debian"
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
# The mounts end with the last process that is inside. A chroot would not do, for no user namespace can be made in one.
ENTER = """root=$1; shift
case $PWD in /tmp/vmr*) here=$PWD;; *) here=/;; esac
mount --bind "$root" "$root"
for folder in dev proc sys tmp; do mount --rbind /$folder "$root/$folder"; done
cd "$root"
/usr/sbin/pivot_root . mnt
/bin/umount -l /mnt
exec /usr/bin/env -C "$here" "$@"
"""


def this_release() -> int:
    return int(platform.freedesktop_os_release()["VERSION_ID"])


def other_release() -> int:
    return 12 if this_release() == 13 else 13


def run(*command: Word, stdin: str = "") -> str:
    result = subprocess.run(list(map(str, command)), input=stdin, capture_output=True, text=True)
    if result.returncode != 0:
        raise AssertionError(f"{command} gave {result.returncode}:\n{result.stdout[-4000:]}{result.stderr[-4000:]}")
    return result.stdout


class Root:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.prefix = ["unshare", "--mount", "sh", "-ec", ENTER, "sh", str(path)]

    def copy(self, path: Path) -> "Root":
        run("cp", "-a", self.path, path)
        return Root(path)

    def take_checkout(self, folder: str = "opt/vmroam") -> None:
        """Copies the project's files in as they are now, and keeps what an earlier copy has built."""
        (self.path / folder).mkdir(parents=True, exist_ok=True)
        options = ["-rlpc", "--delete", "--exclude=/.git", "--exclude=/build", "--exclude=/build-*"]
        run("rsync", *options, f"{ROOT}/", self.path / folder)

    def write(self, name: str, text: str) -> None:
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_text(text)
        (self.path / name).chmod(0o755 if text.startswith("#!") else 0o644)

    def __call__(self, script: str) -> str:
        return run(*self.prefix, "env", f"PATH={PATH}", "DEBIAN_FRONTEND=noninteractive", "sh", "-ec", script)

    def install(self, packages: str, files: Sequence[Path] = ()) -> None:
        for file in files:
            shutil.copy(file, self.path / "opt")
        self(f"apt-get -qq install --no-install-recommends {packages} {' '.join(f'/opt/{f.name}' for f in files)}")

    def make_disk(self, image: Path, size_mib: int = 3072) -> None:
        """Syslinux and the kernel go on a first partition of 128 MiB, and the rest on a second."""
        start, second = MiB, 129 * MiB
        with open(image, "wb") as disk:
            disk.write(Path("/usr/lib/syslinux/mbr/mbr.bin").read_bytes())
            disk.truncate(size_mib * MiB)
        run("/usr/sbin/sfdisk", image, stdin="1MiB,128MiB,e,*\n129MiB,,83\n")
        boot = f"{image}@@{start}"
        run("mformat", "-i", boot, "-T", (second - start) // 512, "-h", 64, "-s", 32, "-H", start // 512)
        self.write("boot/syslinux.cfg", "DEFAULT vmlinuz initrd=initrd root=/dev/vda2 rw console=ttyS0 quiet\n")
        for name, pattern in [("vmlinuz", "vmlinuz-*"), ("initrd", "initrd.img-*"), ("syslinux.cfg", "syslinux.cfg")]:
            run("mcopy", "-i", boot, next((self.path / "boot").glob(pattern)), f"::{name}")
        run("syslinux", "--offset", start, image)
        run("/usr/sbin/mkfs.ext4", "-q", "-E", f"offset={second}", "-d", self.path, image, f"{size_mib - 129}M")


@contextlib.contextmanager
def _alone_with(name: str) -> Iterator[Path]:
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield CACHE / name


def fresh_root(release: int) -> Root:
    """The least that is Debian, from the mirror that this computer uses. It stays in build/: change only copies."""
    with _alone_with(f"{release}-fresh") as path:
        if not path.exists():
            draft = Root(path.with_suffix(".draft"))
            shutil.rmtree(draft.path, ignore_errors=True)
            listed = ["--format", "$(REPO_URI)", "Origin: Debian", f"Codename: {CODENAMES[this_release()]}"]
            mirror = run("apt-get", "indextargets", *listed).split()[0]
            run("/usr/sbin/debootstrap", "--variant=minbase", CODENAMES[release], draft.path, mirror)
            draft.write("etc/dpkg/dpkg.cfg.d/quick", "force-unsafe-io\n")
            draft.write("usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n")
            settings = ["Acquire::http::Proxy", "Acquire::Check-Valid-Until", "Acquire::Check-Date"]
            draft.write("etc/apt/apt.conf.d/host", run("apt-config", "dump", *settings))
            draft("apt-get clean; apt-get -qq update")
            draft.path.rename(path)
        return Root(path)


@contextlib.contextmanager
def kept_root(release: int, purpose: str) -> Iterator[Root]:
    """A copy of the fresh one that stays in build/ with all that is done to it. One process at a time is inside."""
    with _alone_with(f"{release}-{purpose}") as path:
        if not path.exists():
            shutil.rmtree(path.with_suffix(".draft"), ignore_errors=True)
            fresh_root(release).copy(path.with_suffix(".draft")).path.rename(path)
        yield Root(path)


def build_package(release: int) -> Path:
    """As scripts/package makes it on that release."""
    if release == this_release():
        return ROOT / run(ROOT / "scripts/package").splitlines()[-1]
    with kept_root(release, "build") as root:
        root.take_checkout()
        return root.path / "opt/vmroam" / root("/opt/vmroam/scripts/package").splitlines()[-1]
