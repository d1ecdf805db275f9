"""`import` gives the disk that the guest had, with the hardware that it needs, or says why not."""

import os
import struct
import subprocess

import pytest

from tests.support.data import noise
from tests.support.fleet import KiB, MiB, is_listening, until
from tests.support.guest import KERNEL_OPTIONS, Console, install_kernel, make_disk, start_libvirt
from tests.system.hosts import definition, edit
from tests.system.images import DATA, contents, convert, partitioned, refused

KINDS = {
    "qcow2": ["qcow2"],
    "compressed": ["qcow2", "-c"],
    "preallocated": ["qcow2", "-o", "preallocation=metadata"],
    "qed": ["qed"],
    "vdi": ["vdi"],
    "vhdx": ["vhdx"],
    "vhd": ["vpc", "-o", "force_size"],
    "vmdk": ["vmdk"],
    "stream": ["vmdk", "-o", "subformat=streamOptimized"],
    "flat": ["vmdk", "-o", "subformat=twoGbMaxExtentFlat"],
    "split": ["vmdk", "-o", "subformat=twoGbMaxExtentSparse"],
}
ESP, BIOS_BOOT, LINUX, WINDOWS = "uefi", "21686148-6449-6E6F-744E-656564454649", "linux", "11"


def domain(fleet, source, driver="<driver type='qcow2'/>"):
    disk = f"<disk type='file'>{driver}{source}<target dev='vda'/></disk>"
    xml = f"<domain type='kvm'><memory>524288</memory><os><type>hvm</type></os><devices>{disk}</devices></domain>"
    return "--xml", fleet.file("domain.xml", xml)


@pytest.mark.parametrize("kind", KINDS)
def test_an_image_that_is_cut_off_anywhere_is_refused_or_lacks_nothing(fleet, home, kind):
    image = convert(fleet, "desk.image", DATA, *KINDS[kind])
    holder = max(fleet.folder.glob("desk*"), key=lambda path: path.stat().st_size)
    whole = holder.stat().st_size
    home("import", "desk", image)
    for length in [whole - 300, whole - 70 * KiB, whole // 2, 200 * KiB, 4 * KiB]:
        if home("list")["vms"]:
            assert contents(home) == DATA
            home("delete", "desk", "--yes")
        os.truncate(holder, length)
        done = home.vmctl("import", "desk", image, status=None)
        assert done.returncode == 0 or "cut off" in done.stderr, done.stderr
    assert home("list")["vms"] == []


def test_a_cut_off_base_or_raw_disk_is_refused(fleet, home):
    base = convert(fleet, "base.qcow2", DATA, "qcow2")
    home.run(["qemu-img", "create", "-f", "qcow2", "-b", base, "-F", "qcow2", "top.qcow2"])
    os.truncate(base, base.stat().st_size - 512)
    assert f"{base} is cut off" in refused(home, "top.qcow2")

    bare = make_disk(fleet, {}, "16M").read_bytes()
    for disk in [partitioned(fleet, LINUX), partitioned(fleet, LINUX, table="o"), bare]:
        half = fleet.file("half.raw", disk[: 8 * MiB])
        home.run(["qemu-img", "create", "-f", "qcow2", "-b", half, "-F", "raw", "top.qcow2", "16M"])
        for image in [half, "top.qcow2"]:
            assert f"{half} is cut off" in refused(home, image)
    assert "is cut off" in home.vmctl("import", "desk", half, "--format", "raw").stderr
    assert contents(home) == half.read_bytes()


def test_an_image_that_a_crash_left_dirty_is_whole(fleet, home):
    home.run(["qemu-img", "create", "-f", "qcow2", "-o", "lazy_refcounts=on", "desk.qcow2", "2M"])
    home.run(["qemu-io", "-c", "write -P 7 0 1M", "-c", "flush", "-c", "sigraise 9", "desk.qcow2"], status=None)
    assert home.run(["qemu-img", "check", "desk.qcow2"], status=None).returncode == 2
    home("import", "desk", "desk.qcow2")
    assert contents(home) == b"\7" * MiB + bytes(MiB)


def change_vhd_footers(path, offset, value):
    image = bytearray(path.read_bytes())
    for start in (0, len(image) - 512):
        image[start + offset : start + offset + len(value)] = value
        image[start + 64 : start + 68] = bytes(4)
        struct.pack_into(">I", image, start + 64, ~sum(image[start : start + 512]) & 0xFFFFFFFF)
    path.write_bytes(image)


def test_a_vhd_has_the_size_that_its_guest_saw(fleet, home):
    home("import", "fixed", convert(fleet, "fixed.vhd", DATA, "vpc", "-o", "subformat=fixed,force_size"))
    dynamic = convert(fleet, "dynamic.vhd", DATA, "vpc", "-o", "force_size")
    change_vhd_footers(dynamic, 28, b"vbox")
    change_vhd_footers(dynamic, 56, struct.pack(">HBB", len(DATA) // 512 // (4 * 17), 4, 17))
    home("import", "dynamic", dynamic)
    assert contents(home, "fixed") == DATA and contents(home, "dynamic") == DATA


def test_a_part_of_a_disk_is_refused(fleet, home):
    vhd = convert(fleet, "child.vhd", DATA, "vpc")
    change_vhd_footers(vhd, 60, struct.pack(">I", 4))
    assert "only the changes" in refused(home, vhd)

    split = convert(fleet, "split.vmdk", DATA, "vmdk", "-o", "subformat=twoGbMaxExtentSparse")
    assert "Import split.vmdk" in refused(home, fleet.folder / "split-s001.vmdk")
    descriptor = split.read_text().rstrip("\0")
    split.write_text(descriptor.replace("parentCID=ffffffff", "parentCID=12345678"))
    assert "only the changes" in refused(home, split)
    split.write_text(descriptor.replace("RW ", "RW 2048 ZERO\nRW "))
    assert "can read only 1" in refused(home, split)
    home("import", "desk", convert(fleet, "project-delta.vmdk", DATA, "vmdk"))


def test_what_is_no_disk_is_named_for_what_it_is(fleet, home):
    subprocess.run(["genisoimage", "-quiet", "-o", fleet.folder / "cd.iso", fleet.file("readme", "x")], check=True)
    assert "is an ISO" in refused(home, fleet.give(fleet.folder / "cd.iso"))
    assert "web page" in refused(home, fleet.file("desk.qcow2", "\n<!DOCTYPE html><title>404</title>"))
    assert "--xml" in refused(home, domain(fleet, "")[1])
    assert "settings" in refused(home, fleet.file("desk.vmx", 'memsize = "4096"\n'))

    secret = ["--object", "secret,id=key,data=swordfish", "-o", "encrypt.format=aes,encrypt.key-secret=key"]
    home.run(["qemu-img", "create", "-f", "qcow2", *secret, "secret.qcow2", "1M"])
    home.run(["qemu-img", "create", "-f", "qcow2", "-u", "-b", "secret.qcow2", "-F", "qcow2", "top.qcow2", "1M"])
    for image in ["secret.qcow2", "top.qcow2"]:
        assert "secret.qcow2 is encrypted" in refused(home, image)
    home("import", "desk", fleet.folder / "cd.iso", "--format", "raw")
    reused = partitioned(fleet, LINUX, table="o")[:512] + (fleet.folder / "cd.iso").read_bytes()[512:]
    home("import", "stick", fleet.file("stick.raw", reused.ljust(16 * MiB, b"\0")))


def test_an_image_that_is_being_written_is_refused(fleet, home):
    raw = fleet.file("desk.raw", DATA)
    home.run(["qemu-img", "create", "-f", "qcow2", "-b", raw, "-F", "raw", "top.qcow2"])
    for options, is_writer in [([], True), (["--read-only"], False)]:
        socket = home.folder / f"nbd{len(options)}"
        server = home.start(["qemu-nbd", "-t", "-f", "raw", "-k", socket, *options, raw])
        until(lambda: is_listening(socket), "it listens")
        home.run(["nbdinfo", f"nbd+unix:///?socket={socket}"])
        if is_writer:
            for words in [[raw], ["top.qcow2"], domain(fleet, f"<source file='{raw}'/>", "<driver type='raw'/>")]:
                assert f"{raw} is in use" in refused(home, *words)
        else:
            home("import", "desk", raw)
        server.terminate()
        server.wait()


def test_an_image_cannot_change_unnoticed_while_it_is_read(fleet, home):
    """The import stands at the image's base, whose server answers once the gate is there."""
    gate, waiting, socket = (home.folder / name for name in ("gate", "waiting", "kit"))
    read = f"touch {waiting}; until [ -e {gate} ]; do sleep 0.05; done; head -c $3 /dev/zero"
    home.start(["nbdkit", "-f", "-r", "-U", socket, "eval", "get_size=echo 1M", f"pread={read}"])
    until(lambda: is_listening(socket), "nbdkit listens")
    home.run(["qemu-img", "create", "-f", "qcow2", "-b", f"nbd+unix:///?socket={socket}", "-F", "raw", "top.qcow2"])
    importing = home.begin("import", "desk", "top.qcow2")
    until(waiting.exists, "it reads")
    with open(home.folder / "top.qcow2", "ab") as image:
        image.write(bytes(512))
    gate.touch()
    assert "changed while it was being read" in importing.communicate()[1]
    assert importing.returncode == 1 and home("list")["vms"] == []


def test_a_domain_that_reads_its_image_differently_is_refused(fleet, home):
    base, other = fleet.file("base.raw", DATA), fleet.file("other.raw", noise(MiB, 3))
    top = home.folder / "top.qcow2"
    home.run(["qemu-img", "create", "-f", "qcow2", "-b", base, "-F", "raw", top])
    source = f"<source file='{top}'/>"

    def backed(path, kind="raw"):
        return f"{source}<backingStore type='file'><format type='{kind}'/><source file='{path}'/></backingStore>"

    for xml, cause in [
        (backed(other), f"with {other} (raw), and the image itself names {base}"),
        (backed(base, "qcow2"), "(qcow2), and the image itself"),
        (source + "<backingStore/>", "with nothing"),
        (f"<source file='{top}'><slices><slice type='storage' offset='512' size='512'/></slices></source>", "slice"),
        (f"<source file='{top}'><dataStore type='file'><source file='{other}'/></dataStore></source>", "data of"),
    ]:
        assert cause in refused(home, *domain(fleet, xml))
    assert home.vmctl("import", "desk", *domain(fleet, backed(base))).stderr == ""
    assert contents(home) == DATA
    assert "begins like qcow2" in home.vmctl("import", "raw", *domain(fleet, source, "<driver type='raw'/>")).stderr
    home.run(["qemu-img", "snapshot", "-c", "clean-install", top])
    said = home.vmctl("import", "unsaid", *domain(fleet, source, "")).stderr
    assert "It is read as qcow2" in said and "stay behind: clean-install" in said


def test_a_domain_may_back_its_disk_with_a_server(fleet, home):
    socket = home.folder / "kit"
    home.start(["nbdkit", "-f", "-r", "-U", socket, "file", f"file={fleet.file('base.raw', DATA)}"])
    until(lambda: is_listening(socket), "nbdkit listens")
    home.run(["qemu-img", "create", "-f", "qcow2", "-b", f"nbd+unix:///?socket={socket}", "-F", "raw", "top.qcow2"])
    server = f"<source protocol='nbd'><host transport='unix' socket='{socket}'/></source>"
    source = f"<source file='{home.folder}/top.qcow2'/><backingStore type='network'>{server}</backingStore>"
    home("import", "desk", *domain(fleet, source))
    assert contents(home) == DATA


def test_a_disk_gets_the_hardware_that_it_boots_on_or_a_notice(fleet, home):
    code, ntfs, bitlocker = b"\xeb\x63\x90", b"\xeb\x52\x90NTFS    ", b"\xeb\x58\x90-FVE-FS-"
    for disk, options, has_uefi, notice in [
        (partitioned(fleet, LINUX, boot_code=code), [], False, None),
        (partitioned(fleet, ESP, BIOS_BOOT, LINUX, boot_code=code), [], False, None),
        (partitioned(fleet, ESP, LINUX), [], True, "boots only under UEFI"),
        (partitioned(fleet, ESP, LINUX, table="o"), [], True, "boots only under UEFI"),
        (partitioned(fleet, ESP, LINUX), ["--uefi"], True, None),
        (partitioned(fleet, ESP, LINUX, boot_code=code), [], False, "again with --uefi"),
        (partitioned(fleet, ESP, WINDOWS, boot_code=code, first=ntfs), [], True, "--bus sata"),
        (partitioned(fleet, "7", table="o", boot_code=code, first=ntfs), ["--bus", "sata"], False, None),
        (partitioned(fleet, ESP, WINDOWS, first=bitlocker), [], True, "recovery key"),
    ]:
        said = home.vmctl("import", "desk", fleet.file("desk.raw", disk), *options).stderr
        assert notice in said if notice else said == ""
        assert ("firmware='efi'" in definition(home)) == has_uefi
        assert ("bus='sata'" in definition(home)) == ("sata" in options)
        home("delete", "desk", "--yes")
    assert "virtio or sata" in home.refusal(2, "create", "desk", "--size", "1G", "--bus", "ide")


@pytest.mark.libvirt
def test_a_guest_finds_uefi_and_its_partitions_on_a_disk_of_4_kib_sectors(fleet, home):
    start_libvirt(home)
    install_kernel(fleet)
    disk = fleet.file("desk.raw", partitioned(fleet, ESP, LINUX, sector=4096, first=b"swordfish"))
    assert "sectors of 4 KiB" in home.vmctl("import", "desk", disk, "--memory", "256M", "--cpus", "1").stderr
    kernel = f"<kernel>{fleet.folder}/vmlinuz</kernel><initrd>{fleet.folder}/initramfs</initrd>"
    unsigned = '<firmware><feature enabled="no" name="secure-boot"/></firmware>'
    edit(home, f"s|</os>|{unsigned}{kernel}<cmdline>{KERNEL_OPTIONS}</cmdline></os>|; /<interface/,/<.interface/d")
    home("resume", "desk")
    assert Console(home)("test -d /sys/firmware/efi && head -c 9 /dev/vda2") == "swordfish"
