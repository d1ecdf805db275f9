"""The scripts, on a system that is not Debian."""

import shutil
import subprocess

from tests.support.fleet import ROOT


def test_without_apt_the_build_lists_what_is_missing(tmp_path):
    for program in ["bash", "dirname", "c++", "ninja", "pkg-config", "protoc", "qemu-img"]:
        (tmp_path / program).symlink_to(shutil.which(program))
    (tmp_path / "fmt.pc").write_text("Name: fmt\nDescription: formats\nVersion: 9\n")
    system = {"PATH": str(tmp_path), "PKG_CONFIG_LIBDIR": str(tmp_path)}
    result = subprocess.run([ROOT / "scripts/build"], env=system, capture_output=True, text=True)
    assert result.returncode == 1 and "has no apt" in result.stderr and "not found" not in result.stderr
    assert "the program meson" in result.stderr and "the library libvirt, with its headers" in result.stderr
    assert "ninja" not in result.stderr and "fmt" not in result.stderr
