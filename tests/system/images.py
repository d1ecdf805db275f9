"""Disks and appliances as other programs make them, for the tests of `import`."""

import io
import subprocess
import tarfile

from tests.support.data import noise
from tests.support.fleet import MiB

DATA = noise(MiB + 1024) + bytes(5 * MiB) + b"compressible" * (MiB // 4) + noise(MiB - 1024, 1)
DISK_FILE = "disk 1.vmdk"


def convert(fleet, name, data, kind, *options):
    raw = fleet.file("converted.raw", data)
    subprocess.run(["qemu-img", "convert", "-f", "raw", "-O", kind, *options, raw, fleet.folder / name], check=True)
    for path in fleet.folder.glob(f"{name.split('.')[0]}*"):
        fleet.give(path)
    return fleet.folder / name


def stream_vmdk(fleet, data):
    return convert(fleet, "stream.vmdk", data, "vmdk", "-o", "subformat=streamOptimized").read_bytes()


def partitioned(fleet, *types, sector=512, table="g", boot_code=b"", first=b""):
    """A disk of 16 MiB from fdisk. The last partition ends with the disk, and begins with `first`."""
    path = fleet.file("partitioned.raw", bytes(16 * MiB))
    keys = [table]
    for number, kind in enumerate(types, 1):
        keys += ["n", *(["p"] if table == "o" else []), "", str(number * 2 * MiB // sector)]
        keys += ["" if number == len(types) else "+1M", "t", *([str(number)] if number > 1 else []), kind]
    script = "\n".join([*keys, "w", ""]).encode()
    subprocess.run(["/usr/sbin/fdisk", "-b", str(sector), path], input=script, check=True, capture_output=True)
    disk = bytearray(path.read_bytes())
    disk[: len(boot_code)] = boot_code
    disk[len(types) * 2 * MiB : len(types) * 2 * MiB + len(first)] = first
    return bytes(disk)


def tar(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, contents in files.items():
            contents = contents.encode() if isinstance(contents, str) else contents
            entry = tarfile.TarInfo(name)
            entry.size = len(contents)
            archive.addfile(entry, io.BytesIO(contents))
    return packed.getvalue()


def item(kind, attributes="", **fields):
    lines = "".join(f"<rasd:{name}>{value}</rasd:{name}>" for name, value in fields.items())
    return f"<Item {attributes}>{lines}<rasd:ResourceType>{kind}</rasd:ResourceType></Item>\n"


def ovf(files="", disks="", hardware="", machine="", sections=""):
    """Of a VM whose disk `system` is DISK_FILE."""
    cim = "http://schemas.dmtf.org/wbem/wscim/1/cim-schema/2"
    return f"""<?xml version="1.0"?>
<Envelope xmlns="http://schemas.dmtf.org/ovf/envelope/1" xmlns:ovf="http://schemas.dmtf.org/ovf/envelope/1"
    xmlns:rasd="{cim}/CIM_ResourceAllocationSettingData" xmlns:vmw="http://www.vmware.com/schema/ovf"
    xmlns:vbox="http://www.virtualbox.org/ovf/machine">
  <References>{files}<File ovf:id="first" ovf:href="disk%201.vmdk"/></References>
  <DiskSection>{disks}<Disk ovf:diskId="system" ovf:fileRef="first"/></DiskSection>
  {sections}
  <VirtualSystem ovf:id="Büro">
    <VirtualHardwareSection>
      {item(17, HostResource="ovf:/disk/system")}
      {hardware}
    </VirtualHardwareSection>
    {machine}
  </VirtualSystem>
</Envelope>
"""


def contents(machine, vm="desk", *options):
    machine("export", vm, machine.folder / "out.raw", "--yes", *options)
    return (machine.folder / "out.raw").read_bytes()


def refused(machine, *words):
    """What `import` says. It must leave nothing."""
    said = machine.refusal(1, "import", "desk", *words)
    assert machine("list")["vms"] == [] and not list(machine.home.glob("data/unpacked/*"))
    assert "/unpacked" not in said
    return said
