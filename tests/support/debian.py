"""Fresh Debian 12 systems from debootstrap: folders to run programs in, and a disk that boots one. They need root."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from tests.support.fleet import MiB, Word

PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
# The mounts end with the last process that is inside.
ENTER = """root=$1; shift
for folder in dev proc sys tmp; do mount --rbind /$folder "$root/$folder"; done
case $PWD in /tmp/*) ;; *) cd /;; esac
exec chroot "$root" env -C "$PWD" "$@"
"""


def run(*command: Word, stdin: str = "") -> str:
    result = subprocess.run(list(map(str, command)), input=stdin, capture_output=True, text=True)
    if result.returncode != 0:
        raise AssertionError(f"{command} gave {result.returncode}:\n{result.stdout[-4000:]}{result.stderr[-4000:]}")
    return result.stdout


class Root:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.prefix = ["unshare", "--mount", "sh", "-ec", ENTER, "sh", str(path)]

    @staticmethod
    def bootstrap(path: Path) -> "Root":
        """From the mirror that this computer uses."""
        listed = ["--format", "$(REPO_URI)", "Origin: Debian", "Codename: bookworm"]
        run("debootstrap", "--variant=minbase", "bookworm", path, run("apt-get", "indextargets", *listed).split()[0])
        root = Root(path)
        root.write("etc/dpkg/dpkg.cfg.d/quick", "force-unsafe-io\n")
        root.write("usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n")
        root.write("etc/apt/apt.conf.d/proxy", run("apt-config", "dump", "Acquire::http::Proxy"))
        return root

    def copy(self, name: str) -> "Root":
        run("cp", "-a", self.path, self.path.with_name(name))
        return Root(self.path.with_name(name))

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
