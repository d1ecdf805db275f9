"""The package beside libvirt's own, on a fresh Debian 12 and 13."""

import tempfile
from pathlib import Path

import pytest

from tests.support.debian import CACHE, build_package, fresh_root
from tests.system.marks import needs_root

pytestmark = [pytest.mark.debian, needs_root("debootstrap")]

LOCAL_RULES = "etc/apparmor.d/local/abstractions/libvirt-qemu"
OWN_RULE = "/srv/mine/** r,"
OUR_RULE = "/tmp/vmroam-*/nbd rw,"


def rules_of_a_guest(root):
    """With all that they include. They must compile."""
    root.write("opt/guest", "include <tunables/global>\nprofile guest {\n  include <abstractions/libvirt-qemu>\n}\n")
    return root("apparmor_parser -QK /opt/guest; apparmor_parser -p /opt/guest")


@pytest.mark.parametrize("libvirt_first", [False, True])
@pytest.mark.parametrize("release", [12, 13])
def test_the_apparmor_rules_come_and_go_with_the_package_and_leave_the_users_own(release, libvirt_first):
    package = build_package(release)
    assert f"+debian{release}_" in package.name and list(package.parent.glob("vmroam_*.deb")) == [package]
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        root = fresh_root(release).copy(Path(folder) / "root")
        root.write(LOCAL_RULES, OWN_RULE)
        steps = [("", [package]), ("apparmor libvirt-daemon-system", [])]
        for packages, files in reversed(steps) if libvirt_first else steps:
            root.install(packages, files)
        rules = rules_of_a_guest(root)
        assert OUR_RULE in rules and OWN_RULE in rules

        local = (root.path / LOCAL_RULES).read_text()
        root(f"dpkg -i /opt/{package.name}")
        assert (root.path / LOCAL_RULES).read_text() == local

        root("dpkg --purge vmroam")
        assert "vmroam" not in rules_of_a_guest(root)
        assert (root.path / LOCAL_RULES).read_text().splitlines() == [OWN_RULE]
