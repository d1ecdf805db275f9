"""`import` of compressed images, archives and appliances."""

import bz2
import gzip
import io
import lzma
import os
import re
import subprocess
import zipfile

import pytest

from tests.support.data import noise
from tests.support.fleet import MiB, until
from tests.support.guest import start_libvirt, virsh
from tests.system.hosts import definition
from tests.system.images import DATA, DISK_FILE, contents, convert, item, ovf, refused, stream_vmdk, tar


def zipped(files, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()


PACKERS = {
    "gz": lambda data: gzip.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bz2": lambda data: bz2.compress(data, 1),
    "zst": lambda data: subprocess.run(["zstd"], input=data, capture_output=True, check=True).stdout,
    "zip": lambda data: zipped({"Büro/disk.img": data, "__MACOSX/._disk.img": "x", "README": "x"}),
    "stored.zip": lambda data: zipped({"disk.img": data}, zipfile.ZIP_STORED),
    "tar.gz": lambda data: gzip.compress(tar({"./disk.raw": data}), 1),
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_packed_image_is_unpacked_whole_or_refused(fleet, home, suffix):
    packed = PACKERS[suffix](DATA)
    flipped = bytearray(packed)
    flipped[len(packed) // 20] ^= 1
    for damaged in [packed[: len(packed) // 2], packed[:-300] if "zip" not in suffix else packed[:40], flipped]:
        assert f"cannot unpack {fleet.folder}/desk.{suffix}" in refused(home, fleet.file(f"desk.{suffix}", damaged))

    qcow2 = convert(fleet, "inner.qcow2", DATA, "qcow2").read_bytes()
    for name, image in [("desk", DATA), ("inner", qcow2)]:
        home("import", name, fleet.file("a download", PACKERS[suffix](image)))
        assert contents(home, name) == DATA
    assert not list(home.home.glob("data/unpacked/*"))


@pytest.mark.parametrize("suffix", ["gz", "xz", "bz2", "zst"])
def test_a_file_of_several_streams_is_unpacked_to_its_end_or_refused(fleet, home, suffix):
    first, second = PACKERS[suffix](DATA[:MiB]), PACKERS[suffix](DATA[MiB : 2 * MiB])
    for damaged in [first[:-8], first + second[:1], first + b"\0" + second[1:], first + b"x" + second[1:]]:
        assert "cannot unpack" in refused(home, fleet.file("desk", damaged))
    home("import", "desk", fleet.file("desk", first + second))
    assert contents(home) == DATA[: 2 * MiB]


@pytest.mark.parametrize("kind", ["oldgnu", "pax"])
def test_a_sparse_file_keeps_the_hole_at_its_end(fleet, home, kind):
    os.truncate(fleet.file("disk.raw", DATA[:MiB]), 8 * MiB)
    home.run(["tar", f"--format={kind}", "-Sczf", "desk.tar.gz", "-C", fleet.folder, "disk.raw"])
    home("import", "desk", "desk.tar.gz")
    assert contents(home) == DATA[:MiB] + bytes(7 * MiB)


def test_what_cannot_be_unpacked_is_not_taken_for_a_disk_in_silence(fleet, home):
    packed = lzma.compress(DATA[:MiB], lzma.FORMAT_ALONE, preset=0)
    for name in ["desk.img.lzma", "desk.z01", "desk.7z.002"]:
        assert "cannot unpack" in refused(home, fleet.file(name, packed))
    assert "may be no disk" in home.vmctl("import", "desk", fleet.file("a.zip", zipped({"README": "x"}))).stderr


def test_a_disk_that_only_holds_an_archive_is_not_unpacked(fleet, home):
    ends_as_a_zip = bytes(MiB) + zipped({"disk.img": DATA[:512]}).rjust(MiB, b"\0")
    begins_as_a_tar = tar({"disk.img": DATA})
    home("import", "one", fleet.file("one.raw", ends_as_a_zip))
    said = home.vmctl("import", "two", fleet.file("two.raw", begins_as_a_tar), "--format", "raw").stderr
    assert (contents(home, "one"), contents(home, "two")) == (ends_as_a_zip, begins_as_a_tar)
    assert "begins like an archive" in said


def test_an_archive_gives_one_disk_and_reaches_nothing_outside_itself(fleet, home):
    private = fleet.file("private.raw", DATA)
    home.run(["qemu-img", "create", "-f", "qcow2", "-b", private, "-F", "raw", "top.qcow2"])
    for files, cause in [
        ({"a.img": DATA, "b.qcow2": DATA}, "several images: a.img, b.qcow2"),
        ({"a.ovf": ovf(), "b.ovf": ovf(), DISK_FILE: DATA}, "several VMs: a.ovf, b.ovf"),
        ({"notes.txt": "x", "cat.jpg": "x"}, "no disk image, but cat.jpg, notes.txt"),
        ({"top.qcow2": (home.folder / "top.qcow2").read_bytes()}, "not in the archive"),
        ({"a.ovf": ovf().replace("disk%201.vmdk", "../../../../../../private.raw")}, "not in its folder"),
        ({"a.ovf": ovf().replace("disk%201.vmdk", str(private))}, "not in its folder"),
    ]:
        assert cause in refused(home, fleet.file("desk.tar", tar(files)))
    home("import", "desk", fleet.file("desk.tar", tar({"../../../../../stray.img": DATA})))
    assert contents(home) == DATA and not list(fleet.folder.rglob("stray.img"))

    convert(fleet, "split.vmdk", DATA, "vmdk", "-o", "subformat=twoGbMaxExtentSparse")
    parts = {path.name: path.read_bytes() for path in fleet.folder.glob("split*")}
    said = home.vmctl("import", "split", fleet.file("split.zip", zipped({**parts, "split.vmx": "x"}))).stderr
    assert contents(home, "split") == DATA and "not split.vmx" in said


def test_what_a_killed_agent_had_unpacked_is_removed(fleet, home):
    endless = fleet.file("long.gz", gzip.compress(bytes(16 * MiB), 1) * 1000)
    importing = home.begin("import", "desk", endless)
    until(lambda: list(home.home.glob("data/unpacked/*/*/*")), "it unpacks")
    home.kill()
    assert importing.wait() == 1
    home("up")
    assert not list(home.home.glob("data/unpacked/*"))


def test_an_appliance_brings_its_hardware_and_its_disks_in_order(fleet, home):
    second = noise(MiB, 7)
    described = ovf(
        files='<File ovf:id="more" ovf:href="data.vmdk.gz" ovf:compression="gzip"/><File ovf:href="box.nvram"/>',
        disks='<Disk ovf:diskId="blank" ovf:capacity="3" ovf:capacityAllocationUnits="byte * 2^20"/>'
        '<Disk ovf:diskId="data" ovf:fileRef="more"/>',
        sections='<DeploymentOptionSection><Configuration ovf:id="small"/>'
        '<Configuration ovf:id="usual" ovf:default="true"/></DeploymentOptionSection>',
        hardware=item(17, HostResource="ovf:/disk/blank", Parent=5, AddressOnParent=1)
        + item(17, HostResource="ovf:/disk/data", Parent=5, AddressOnParent=0)
        + item(6, InstanceID=5, ResourceSubType="VirtioSCSI")
        + item(3, VirtualQuantity=3)
        + item(3, 'ovf:bound="max"', VirtualQuantity=64)
        + item(4, 'ovf:configuration="usual large"', VirtualQuantity=3, AllocationUnits="byte * 2^30")
        + item(4, 'ovf:configuration="small"', VirtualQuantity=1, AllocationUnits="byte * 2^30")
        + item(10) * 2
        + item(1, ResourceSubType="vmware.vtpm")
        + '<vmw:Config vmw:key="firmware" vmw:value="efi"/>',
    )
    files = {"box.ovf": described, DISK_FILE: stream_vmdk(fleet, DATA), "box.nvram": "x", "old.img": "x"}
    files["data.vmdk.gz"] = gzip.compress(stream_vmdk(fleet, second))
    said = home.vmctl("import", "desk", fleet.file("box.ova", tar(files))).stderr
    assert "1 of its 2 network cards, its UEFI variables and Secure Boot setting, what its TPM held" in said
    assert "box.nvram" in said and "stay behind: old.img" in said
    for disk, data in [("sda", DATA), ("vdb", second), ("vdc", bytes(3 * MiB))]:
        assert contents(home, "desk", "--disk", disk) == data
    for part in ["<memory unit='KiB'>3145728<", "<vcpu>3<", "firmware='efi'", "<tpm ", "bus='sata'", "e1000e"]:
        assert part in definition(home)


def test_an_ovf_beside_its_disk_reads_the_same_however_it_was_saved_and_options_outrank_it(fleet, home):
    fleet.file(DISK_FILE, stream_vmdk(fleet, DATA))
    described = ovf(
        hardware=item(4, VirtualQuantity=" 768 ", AllocationUnits="MegaBytes") + item(3, VirtualQuantity=3),
        machine='<vbox:Machine><Hardware><Firmware type="EFI64"/><TrustedPlatformModule type="None"/></Hardware>'
        "</vbox:Machine>",
    )
    prefixed = re.sub(r"<(/?)(?=[A-Z])", r"<\1ovf:", described)
    for saved in [described, described.replace("\n", "\r\n").encode("utf-16"), prefixed.encode("utf-8-sig")]:
        home("import", "desk", fleet.file("Box.OVF", saved), "--cpus", "1", "--bus", "virtio")
        made = definition(home)
        assert all(part in made for part in [">786432<", "<vcpu>1<", "'efi'", "dev='vda'"]) and "<tpm" not in made
        assert contents(home) == DATA
        home("delete", "desk", "--yes")


def test_an_appliance_that_cannot_be_read_whole_is_refused(fleet, home):
    disk = stream_vmdk(fleet, DATA)
    for described, cause in [
        (ovf()[:400], "box.ova/box.ovf: the XML is not well formed"),
        (ovf(sections="<VirtualSystem/>"), "2 VMs"),
        (ovf().replace("disk%201", "other"), "box.ova/other.vmdk: No such file"),
        (ovf().replace('ovf:id="first"', f'ovf:id="first" ovf:size="{len(disk) + 1}"'), "is cut off"),
        (ovf().replace('ovf:id="first"', 'ovf:id="first" ovf:chunkSize="1024"'), "chunks"),
        (ovf(disks='<Disk ovf:diskId="top" ovf:fileRef="first" ovf:parentRef="system"/>'), "only the changes"),
        (ovf(hardware=item(17, HostResource="ovf:/disk/lost")), "'lost' that is not described"),
        (ovf(hardware=item(4, VirtualQuantity="1,024")), "'1,024' stands where a whole number belongs"),
        (ovf(hardware=item(4, VirtualQuantity=1, AllocationUnits="pages")), "'pages' is no unit"),
    ]:
        assert cause in refused(home, fleet.file("box.ova", tar({"box.ovf": described, DISK_FILE: disk})))


@pytest.mark.libvirt
def test_an_appliance_boots_from_its_sata_disk(fleet, home):
    start_libvirt(home)
    # It puts 'OK' where the test looks, and halts: mov ax,0; mov ds,ax; mov word [0x7b00],'OK'; hlt; jmp to the hlt.
    boot_sector = bytes.fromhex("b80000 8ed8 c706007b4f4b f4 ebfd").ljust(510, b"\0") + b"\x55\xaa"
    described = ovf(hardware=item(4, VirtualQuantity=64) + item(3, VirtualQuantity=1))
    files = {"box.ovf": described, DISK_FILE: stream_vmdk(fleet, boot_sector + bytes(MiB))}
    home("import", "desk", fleet.file("box.ova", tar(files)), "--cdrom", fleet.file("tools.iso", bytes(MiB)))
    home("resume", "desk")
    look = ["qemu-monitor-command", "desk", "--hmp", "xp /1hx 0x7b00"]
    until(lambda: "0x4b4f" in virsh(home, *look), "the disk's boot code has run", 120)
    assert "bus='sata'" in virsh(home, "dumpxml", "desk")
