"""What is installed on the emulated PC of pc.py: Debian 13, the package, and two users. It needs root."""

import shutil
from pathlib import Path

from tests.support.debian import Root, build_package, kept_root, run

PACKAGES = (
    "linux-image-amd64 systemd-sysv udev dbus dbus-user-session libpam-systemd login polkitd apparmor network-manager"
    " iproute2 procps socat libvirt-daemon-system qemu-system-x86 qemu-utils ovmf swtpm swtpm-tools"
    " e2fsprogs faketime"
)
USERS = {"laptop": 1000, "home": 1001}
ADDRESSES = {"laptop": "198.51.100.1", "home": "198.51.100.2"}

FILES = {
    "etc/hostname": "pc\n",
    "etc/hosts": "127.0.0.1 localhost pc\n",
    "etc/sysctl.d/yama.conf": "kernel.yama.ptrace_scope = 1\n",
    "etc/sysctl.d/every-denial.conf": "kernel.printk_ratelimit = 0\n",
    "etc/systemd/system/shell.service": """[Unit]
After=multi-user.target
[Service]
Environment=PS1= PS2= SYSTEMD_PAGER= SYSTEMD_COLORS=0 TERM=dumb
ExecStart=/bin/sh -c 'stty -echo -icanon; exec sh'
StandardInput=tty
TTYPath=/dev/ttyS1
Restart=always
[Install]
WantedBy=multi-user.target
""",
    "etc/systemd/system/home-network.service": f"""[Unit]
Before=NetworkManager.service
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -ec 'modprobe -a virtio_pci virtio_net; until [ -e /sys/class/net/eth1 ]; do sleep 1; done'
ExecStart=sh -ec 'ip netns add home; ip link set eth1 netns home; ip -n home link set lo up'
ExecStart=sh -ec 'ip -n home address add {ADDRESSES["home"]}/24 dev eth1; ip -n home link set eth1 up'
[Install]
WantedBy=multi-user.target
""",
    f"etc/systemd/system/user@{USERS['home']}.service.d/apart.conf": """[Unit]
After=home-network.service
[Service]
NetworkNamespacePath=/run/netns/home
PrivateMounts=no
""",
    "etc/systemd/user/vmroam-agent.service.d/debug.conf": "[Service]\nEnvironment=VMROAM_LOG=debug\n",
    "home/home/.config/systemd/user/vmroam-agent.service.d/deaf.conf": """[Service]
Environment=DBUS_SYSTEM_BUS_ADDRESS=unix:path=/nowhere
""",
    "etc/NetworkManager/system-connections/cable.nmconnection": f"""[connection]
id=cable
type=ethernet
interface-name=eth0
[ipv4]
method=manual
address1={ADDRESSES["laptop"]}/24
[ipv6]
method=disabled
""",
    # Debian confines no swtpm. Ubuntu does, and lets it write only in libvirt's folders and in these.
    "etc/apparmor.d/usr.bin.swtpm": """include <tunables/global>
profile swtpm /usr/bin/swtpm {
  include <abstractions/base>
  include <abstractions/openssl>
  include if exists <local/usr.bin.swtpm>
  network unix,
  /usr/bin/swtpm mr,
  owner @{HOME}/** rwk,
  /tmp/** rwk,
}
""",
}

SET_UP = f"""
id laptop || useradd -m -u {USERS["laptop"]} laptop
id home || useradd -u {USERS["home"]} -G kvm,libvirt home
chown -R home: /home/home
chmod 600 /etc/NetworkManager/system-connections/*
mkdir -p /var/lib/systemd/linger
touch /var/lib/systemd/linger/laptop /var/lib/systemd/linger/home
systemctl enable shell home-network
systemctl mask getty@tty1 serial-getty@ttyS0 NetworkManager-wait-online timers.target
# The rest saves time: each boot would compile a hundred profiles for programs that are not there, and each libvirt
# would probe a second QEMU.
find /etc/apparmor.d -maxdepth 1 -type f ! -name '*libvirt*' ! -name '*swtpm' -delete
rm -f /usr/bin/qemu-system-i386
systemctl mask ldconfig systemd-journal-catalog-update modprobe@ e2scrub_reap
systemctl mask dev-hugepages.mount dev-mqueue.mount sys-kernel-config.mount sys-kernel-debug.mount
systemctl mask sys-kernel-tracing.mount sys-fs-fuse-connections.mount
apt-get clean
"""


def make_pc_disk(folder: Path) -> Root:
    """Puts pc.raw, pc.kernel and pc.initrd into the folder. Returns the system that they were made from."""
    package = build_package(13)
    with kept_root(13, "pc") as root:
        root.write("etc/initramfs-tools/conf.d/small", "MODULES=list\n")
        root.write("etc/initramfs-tools/modules", "virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n")
        root("dpkg --purge vmroam; rm -f /opt/*.deb")
        root.install(f"-o Dpkg::Options::=--force-confold {PACKAGES}", [package])
        for name, text in FILES.items():
            root.write(name, text)
        root(SET_UP)
        for name, link in [("pc.kernel", "vmlinuz"), ("pc.initrd", "initrd.img")]:
            shutil.copy(root.path / link, folder / name)
        run("/usr/sbin/mkfs.ext4", "-q", "-d", root.path, folder / "pc.raw", "8G")
        return root
