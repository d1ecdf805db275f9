"""Guests under real KVM, from the package, in the emulated PC that tests/support/pc.py describes.

A boot is dear, so the tests share one PC and one desktop.
"""

import contextlib
import re
import shlex

import pytest

from tests.support.fleet import BUILD, Fleet, MiB
from tests.support.guest import virsh
from tests.support.pc import Account, Pc, patiently
from tests.support.pc_disk import ADDRESSES
from tests.system.desktop import Desktop
from tests.system.handover import differences
from tests.system.hosts import TPM, tpm_boots
from tests.system.marks import needs_root
from tests.system.stage import TARGET_STEPS

pytestmark = [pytest.mark.kvm, needs_root("the emulated PC")]

RULES = "/etc/apparmor.d/abstractions/libvirt-qemu.d/vmroam"
NOISE_BYTES = 8 * MiB
MAKE_NOISE = f"head -c {NOISE_BYTES} /dev/urandom > /tmp/noise; md5sum /tmp/noise"


class KvmDesktop(Desktop):
    console = staticmethod(Account.console)

    def __init__(self, machine, **options):
        machine.import_guest({}, **options)
        super().__init__(machine, imported=True, count_gap_us=1_000_000)  # a count is much work for the PC

    def runs_on(self, machine):
        super().runs_on(machine)
        assert '"enabled":true' in virsh(machine, "qemu-monitor-command", "desk", '{"execute": "query-kvm"}')


def pair_up(pc):
    pc.home("init", "--name", "home", "--listen", f"{ADDRESSES['home']}:7440")
    pc.laptop("join", pc.home("invite")["token"], "--name", "laptop", "--listen", f"{ADDRESSES['laptop']}:7440")


@pytest.fixture(scope="module")
def shared_pc():
    with Fleet() as fleet:
        pc = Pc(fleet)
        pc.boot()
        pair_up(pc)
        yield pc


@pytest.fixture
def pc(shared_pc):
    yield shared_pc
    log = shared_pc.journal("-b -t vmroam-agent")
    print(log, shared_pc.denials(), sep="\n")  # shown if the test fails
    assert "has a bug" not in log


@pytest.fixture(scope="module")
def shared_desktop(shared_pc):
    shared_pc.log_in()
    desktop = KvmDesktop(shared_pc.laptop, devices=TPM, memory_mib=128)
    yield desktop
    desktop.finish(shared_pc.laptop)


def connect(pc):
    pc.plug(True)
    patiently(lambda: pc.laptop.peer(pc.home)["reachable"] and pc.home.peer(pc.laptop)["reachable"], "they meet")


@pytest.fixture
def desktop(pc, shared_desktop):
    """It runs on the laptop."""
    connect(pc)
    pc.log_in()
    pc.laptop("resume", "desk")
    shared_desktop.runs_on(pc.laptop)
    return shared_desktop


def move(desktop, source, target):
    """Returns the bytes that the source's agent sent for it."""
    before = source.peer(target)["sent_bytes"]
    said = target.vmctl("resume", "desk").stderr
    assert "paused while it moves" not in said and "slower way" not in said
    sent = source.peer(target)["sent_bytes"] - before
    desktop.runs_on(target)
    return sent


def warm_up(source, target):
    stale = source.replica("desk", target).get("warm_memory_time")
    for machine in (target, source):
        machine("config", "set", "warm_memory", "true")
    patiently(
        lambda: source.replica("desk", target).get("warm_memory_time", stale) != stale, "the memory has gone ahead"
    )
    for machine in (source, target):
        machine("config", "set", "warm_memory", "false")


def label_of(pc, pattern):
    """The user and the AppArmor profile of the one process whose command line matches."""
    return pc.root(f"ps -ww -o user:20=,label= -p $(pgrep -f '{pattern}')").split()


@contextlib.contextmanager
def system_libvirt(machine):
    machine.use_libvirt("qemu:///system")
    try:
        yield
    finally:
        machine.use_libvirt("qemu:///session")


def import_bare(machine, vm, more, devices=""):
    """It has nothing to boot."""
    xml = f"""<domain type='kvm'><name>{vm}</name><memory unit='MiB'>32</memory>{more}
    <devices><disk><driver type='raw'/><source file='{machine.folder}/{vm}.raw'/><target dev='vda'/></disk>
    {devices}</devices></domain>"""
    machine.pc.take(machine.fleet.file(f"{vm}.xml", xml))
    machine.run(["truncate", "-s", "1M", f"{vm}.raw"])
    machine("import", vm, "--xml", f"/srv/{vm}.xml")


def test_a_guest_made_for_windows_on_intel_starts_on_amd(pc):
    home = pc.home
    features = "<features><acpi/><hyperv><vapic state='on'/><evmcs state='on'/></hyperv></features>"
    import_bare(home, "windows", f"<os><type>hvm</type></os>{features}<cpu mode='host-passthrough'/>")
    pc.root("sed 's/>windows</>original</' /srv/windows.xml > /srv/original.xml")
    assert "hv-evmcs" in virsh(home, "create", "/srv/original.xml", status=1)
    assert "runs without hv-evmcs" in home.vmctl("resume", "windows").stderr
    home("stop", "windows", "--force")


def is_granted(pc, profile, path):
    """Whether the kernel's copy of the profile lets it read and write there."""
    question = rf"printf 'label\0%s\0\2%s' {profile} {path}"
    answer = pc.root(f"({question} >&3; cat <&3) 3<>/sys/kernel/security/apparmor/.access").split()
    return int(answer[answer.index("allow") + 1], 16) & 6 == 6


def test_each_apparmor_rule_grants_a_socket_that_nothing_else_does_and_uefi_needs_none(pc):
    """Debian's kernel lets QEMU connect whatever the profile says, so the test asks it what Ubuntu's would go by."""
    home = pc.home
    # A firmware that only halts. OVMF writes to CR8 in its interrupt handler, at which the PC's emulator aborts.
    pc.take(pc.fleet.file("code.fd", b"\xf4" * 2 * MiB), pc.fleet.file("vars.fd", bytes(MiB // 2)))
    firmware = "<loader readonly='yes' type='pflash'>/srv/code.fd</loader><nvram template='/srv/vars.fd'/>"
    with system_libvirt(home):
        import_bare(home, "uefi", f"<os><type machine='q35'>hvm</type>{firmware}</os><features><acpi/></features>", TPM)
        home("resume", "uefi")
        _, profile, mode = label_of(pc, "^/usr/bin/qemu.* guest=uefi")
        paths = set(re.findall(r"/tmp/vmroam-[\w/.-]+", pc.root("pgrep -af '^/usr/bin/qemu.* guest=uefi'")))

        def refused_with(rules):
            pc.root(
                f"printf '%s\\n' {shlex.join(rules)} > {RULES}; apparmor_parser -rK /etc/apparmor.d/libvirt/{profile}"
            )
            return [path for path in sorted(paths) if not is_granted(pc, profile, path)]

        rules = [line for line in pc.root(f"cat {RULES}").splitlines() if not line.startswith("#")]
        refused = {rule: refused_with([other for other in rules if other != rule]) for rule in rules}
        refused_with_all = refused_with(rules)
        home("stop", "uefi", "--force")
    assert mode == "(enforce)" and len(paths) == 3 and refused_with_all == []
    assert [len(lost) for lost in refused.values()] == [1, 1], refused
    assert "/tmp/vmroam-" not in pc.denials()


def test_a_login_brings_kvm_though_libvirt_has_looked_at_the_device_in_the_same_second(pc):
    """Any guest's start or end touches the device, and libvirt looks again only if its time in seconds has changed."""
    laptop = pc.laptop
    ask = ["virsh", "-c", laptop.libvirt_uri, "domcapabilities", "--virttype", "kvm"]

    def libvirt_misses_a_login():
        pc.log_out()
        laptop.run(ask, None)  # after a logout it takes long, since libvirt tries QEMU again
        next_second = "now=$(date +%s); while [ $(date +%s) = $now ]; do :; done"
        pc.root(f"{next_second}; touch /dev/kvm; ! {laptop.line(*ask)}")
        pc.log_in()
        return laptop.run(ask, None).returncode != 0

    agent = laptop.pid()
    pc.root(f"kill -STOP {agent}")
    try:
        patiently(libvirt_misses_a_login, "libvirt has missed a login")
    finally:
        pc.root(f"kill -CONT {agent}")
    import_bare(laptop, "bare", "<os><type>hvm</type></os>")
    laptop("resume", "bare")
    running_as = virsh(laptop, "dumpxml", "bare")
    laptop("stop", "bare", "--force")
    laptop("delete", "bare", "--yes")
    assert "<domain type='kvm'" in running_as


def test_the_tpm_works_under_a_profile_that_keeps_swtpm_out_of_the_run_folder(pc, desktop):
    assert label_of(pc, "^swtpm socket") == ["laptop", "swtpm", "(enforce)"]
    assert tpm_boots(desktop.shell) > 0


@contextlib.contextmanager
def slow_cable(pc, rate):
    """NetworkManager is slow in the PC, and over a quick link the agent might finish first by luck."""
    for machine, other in [(pc.home, pc.laptop), (pc.laptop, pc.home)]:
        machine("peer", "set", other.name, "--link", "wan")
        machine("config", "set", "warm_memory", "false")  # a round would take the PC's one processor
    pc.root(f"tc qdisc replace dev eth0 root netem delay 20ms rate {rate}")
    patiently(lambda: pc.root("systemd-inhibit --list").count(" vmroam-agent ") == 2, "the agent holds logind back")
    try:
        yield
    finally:
        pc.root("tc qdisc del dev eth0 root || true")


def test_before_sleep_networkmanager_waits_until_the_changes_are_sent_and_the_vm_is_parked(pc, desktop):
    home, laptop = pc.home, pc.laptop
    laptop("create", "small", "--size", "1M")
    uri = laptop("attach", "small")["uri"]
    home("sync", "small")
    home("sync", "desk")
    pc.root("head -c 256K /dev/urandom > /srv/noise")
    with slow_cable(pc, "700kbit"):
        pc.sleep(just_before=laptop.line("qemu-io", "-f", "raw", "-c", "write -s /srv/noise 0 256K", uri))
    assert "(reason 'sleeping'" in pc.journal("-b -u NetworkManager")
    assert home("status", "small")["primary"] == "home"
    home("export", "small", "small.raw")
    home.run(["cmp", "-n", "256K", "small.raw", "/srv/noise"])
    desktop.runs_on(laptop)


def test_an_ordinary_disconnect_does_not_wait_for_the_agent(pc):
    patiently(lambda: " vmroam-agent " in pc.root("systemd-inhibit --list"), "the agent holds logind back")
    trace = pc.root("sh -x /usr/lib/NetworkManager/dispatcher.d/pre-down.d/vmroam eth0 pre-down 2>&1")
    assert "b false b false" in trace and "+ sleep" not in trace


def listed_type(machine):
    return virsh(machine, "dumpxml", "desk", status=None).partition("<domain type='")[2].partition("'")[0]


def test_a_reboot_suspends_the_guest_and_the_next_login_brings_kvm_back(pc, desktop):
    home, laptop = pc.home, pc.laptop
    home("sync", "desk")
    with slow_cable(pc, "100mbit"):
        pc.reboot(cable=False)
    for machine in (home, laptop):
        patiently(lambda: machine.vmctl("list", status=None).returncode == 0, f"{machine.name}'s agent has started")
    status = home("status", "desk")
    assert (status["state"], status["primary"], status["missing_bytes"]) == ("suspended", "home", 0)
    home("resume", "desk")
    desktop.runs_on(home)

    assert patiently(lambda: listed_type(laptop), "the VM is listed") == "qemu" and not laptop.may_use_kvm()
    agent = laptop.pid()
    pc.log_in()
    patiently(lambda: listed_type(laptop) == "kvm", "it is listed with KVM")
    connect(pc)
    move(desktop, home, laptop)
    assert laptop.pid() == agent


def test_a_guest_moves_live_under_yama_and_warm_memory_saves_bytes(pc, desktop):
    home, laptop = pc.home, pc.laptop
    assert pc.root("cat /proc/sys/kernel/yama/ptrace_scope") == "1"
    home("sync", "desk")
    laptop("config", "set", "warm_memory", "false")
    digest = desktop.shell(MAKE_NOISE)
    warm_up(laptop, home)
    warm = move(desktop, laptop, home)
    assert desktop.shell("md5sum /tmp/noise") == digest

    digest = desktop.shell(MAKE_NOISE)
    cold = move(desktop, home, laptop)
    assert desktop.shell("md5sum /tmp/noise; rm /tmp/noise") == digest
    print(f"a move sent {warm} bytes with warm memory, and {cold} without")
    assert warm < NOISE_BYTES / 2 and cold > NOISE_BYTES


def test_both_sides_have_the_same_memory_at_the_handover(pc, desktop):
    home, laptop = pc.home, pc.laptop
    pc.take(pc.fleet.file("libtrap.so", (BUILD / "tests/libtrap.so").read_bytes()))
    home.run(
        ["systemctl", "--user", "set-environment", "LD_PRELOAD=/srv/libtrap.so", f"VMROAM_TRAP={home.folder}/trap"]
    )
    home.run(["systemctl", "--user", "restart", "vmroam-agent"])
    home.run(["systemctl", "--user", "unset-environment", "LD_PRELOAD", "VMROAM_TRAP"])
    connect(pc)
    move(desktop, laptop, home)  # so that neither has anything else to record
    move(desktop, home, laptop)

    source, target = laptop.pid(), home.pid()
    home.run(["truncate", "-s", TARGET_STEPS.index("asking") + 1, "trap"])
    home.run(["sh", "-c", "vmctl resume desk >/dev/null 2>&1 &"])
    pc.root(f"until grep -q 'State:.T' /proc/{target}/status; do sleep 0.2; done; kill -STOP {source}")
    try:
        found = differences(laptop, home, pc.root)
    finally:
        pc.root(f"kill -CONT {target} {source}")
    patiently(lambda: laptop.vmctl("resume", "desk", status=None).returncode == 0, "the guest is back")
    desktop.runs_on(laptop)
    home.run(["systemctl", "--user", "restart", "vmroam-agent"])
    # As it loads the processor's state, the target's KVM itself writes the 12 bytes of the guest's pvclock_wall_clock.
    offsets = [int(line.split()[0]) for line in found[0].splitlines()]
    assert len(found) == 1 and max(offsets, default=0) - min(offsets, default=0) < 12


def test_a_guest_moves_with_its_tpm_to_the_system_libvirt_under_apparmor_and_back(pc, desktop):
    home, laptop = pc.home, pc.laptop
    boots = tpm_boots(desktop.shell)
    with system_libvirt(home):
        move(desktop, laptop, home)
        user, profile, mode = label_of(pc, "^/usr/bin/qemu.* guest=desk")
        assert (user, mode) == ("libvirt-qemu", "(enforce)") and profile.startswith("libvirt-")
        assert tpm_boots(desktop.shell) == boots
        digest = desktop.shell(MAKE_NOISE)
        warm_up(home, laptop)
        assert move(desktop, home, laptop) < NOISE_BYTES / 2
    assert desktop.shell("md5sum /tmp/noise; rm /tmp/noise") == digest
    assert tpm_boots(desktop.shell) == boots
