"""The scripts that the build runs."""

import shutil
import subprocess
from os.path import dirname

import pytest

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


@pytest.mark.parametrize(
    "file, line, cause",
    [
        ("agent/store/a.hpp", '"agent/replication/replica.hpp"', "is not below it"),
        ("agent/store/a.hpp", '"agent/nbd/disk.hpp"', "is not below it"),
        ("vmctl/a.cpp", '"agent/store/store.hpp"', "another program"),
        ("agent/guests/a.cpp", "<libvirt/libvirt.h>", "only agent/hypervisor"),
        ("agent/control/a.cpp", '"agent/core.hpp"', "Add a call to agent/api"),
        ("agent/new/a.cpp", '"common/error.hpp"', "agent/new has no row"),
    ],
)
def test_an_include_that_does_not_point_down_is_refused(tmp_path, file, line, cause):
    for folder in ["agent/mobility", "common", "directory-server", "policies", "qemu-hooks", "vmctl", dirname(file)]:
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    (tmp_path / "agent/mobility/a.cpp").write_text('#include "agent/store/store.hpp"\n')
    check = [ROOT / "scripts/check-includes", tmp_path]
    assert subprocess.run(check).returncode == 0
    (tmp_path / file).write_text(f"#include {line}\n")
    result = subprocess.run(check, capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.startswith(f"{file}:1: error:") and cause in result.stderr
