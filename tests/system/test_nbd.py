"""Other people's NBD clients against our server."""

import json
import socket
import struct

import nbd
import pytest

from tests.support.data import noise, read, write
from tests.support.fleet import GiB, KiB, MiB, connected, until


@pytest.fixture
def uri(home):
    home("create", "desk", "--size", "256M")
    return home("attach", "desk")["uri"]


def allocation(home, uri):
    return [
        (e["offset"], e["length"], e["description"])
        for e in json.loads(home.run(["nbdinfo", "--map", "--json", uri]).stdout)
    ]


def test_nbdinfo_sees_every_feature(home, uri):
    info = json.loads(home.run(["nbdinfo", "--json", uri]).stdout)
    export = info["exports"][0]
    assert info["protocol"] == "newstyle-fixed" and info["structured"]
    for feature in "cache df fast_zero flush fua multi_conn trim zero".split():
        assert export[f"can_{feature}"], feature
    assert (export["export-size"], export["block_size_minimum"], export["block_size_maximum"]) == (
        256 * MiB,
        512,
        32 * MiB,
    )
    assert export["contexts"] == ["base:allocation"] and not export["is_read_only"]
    assert home.run(["nbdinfo", "--list", uri]).stdout.count("export=") == 1


def test_nbdcopy_and_qemu_img_agree_with_the_source(fleet, home, uri):
    source = fleet.file("source.raw", noise(9 * MiB) + bytes(20 * MiB) + noise(MiB + 512, 1))
    home.run(["nbdcopy", "--flush", source, uri])
    home.run(["qemu-img", "compare", "-f", "raw", "-F", "raw", source, uri])
    home.run(["nbdcopy", uri, fleet.folder / "back.raw"])
    home.run(["qemu-img", "compare", "-f", "raw", "-F", "raw", source, fleet.folder / "back.raw"])
    home.run(["qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", fleet.file("other.raw", noise(MiB, 2)), uri])
    with connected(uri) as disk:
        assert read(disk, MiB) == noise(MiB, 2)


def test_fio_verifies_what_it_wrote(home, uri):
    job = "--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=16 --size=24M"
    job += " --verify=crc32c --fsync=50"
    assert "err= 0" in home.run(["fio", *job.split(), f"--uri={uri}"]).stdout


def test_zeroes_and_trims_make_holes(home, uri):
    with connected(uri) as disk:
        disk.pwrite(b"x" * 32 * MiB, 0, nbd.CMD_FLAG_FUA)
        disk.zero(MiB, MiB, nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_NO_HOLE)
        disk.trim(253 * MiB - 512, 3 * MiB + 512)
        disk.cache(MiB, 0)
        assert disk.pread(4 * MiB, 0) == b"x" * MiB + bytes(MiB) + b"x" * (MiB + 512) + bytes(MiB - 512)
    assert [kind for _, _, kind in allocation(home, uri)] == ["data", "hole,zero", "data", "hole,zero"]


def test_a_disk_of_16_tib_is_sparse_and_a_larger_one_is_refused(home):
    assert "16T" in home.refusal(2, "create", "desk", "--size", "17T")
    home("create", "desk", "--size", "16 TiB")
    with home.attached("desk") as disk:
        last = disk.get_size() - 512
        assert last == 16 * 1024 * GiB - 512
        disk.trim(2 * GiB - 512, 0)
        disk.pwrite(b"z" * 512, last)
    home.kill()
    home("up")
    with home.attached("desk") as disk:
        assert disk.pread(1024, last - 512) == bytes(512) + b"z" * 512
    assert home.store_bytes() < 2 * MiB
    assert home("blocks", "desk")["ranges"] == [{"offset": last, "length": 512, "owner": "home", "holders": ["home"]}]


@pytest.mark.parametrize("structured", [True, False])
def test_bad_requests_get_the_protocols_errors_and_the_connection_lives(uri, structured):
    disk = nbd.NBD()
    disk.set_request_structured_replies(structured)
    disk.set_strict_mode(0)
    disk.connect_uri(uri)
    for request, error in [
        (lambda: disk.pread(512, 256 * MiB), "EINVAL"),
        (lambda: disk.pread(512, 2**64 - 512), "EINVAL"),
        (lambda: disk.pread(100, 0), "EINVAL"),
        (lambda: disk.pread(33 * MiB, 0), "EINVAL"),
        (lambda: disk.pread(512, 0, 1 << 9), "EINVAL"),
        (lambda: disk.pwrite(bytes(1024), 256 * MiB - 512), "ENOSPC"),
        (lambda: disk.zero(512, 256 * MiB), "ENOSPC"),
    ]:
        with pytest.raises(nbd.Error) as raised:
            request()
        assert raised.value.errno == error
    disk.pwrite(b"y" * 512, 0)
    assert disk.pread(512, 0) == b"y" * 512


def test_an_old_client_can_choose_by_name(home, uri):
    export = home("attach", "desk")
    disk = nbd.NBD()
    disk.set_handshake_flags(0)
    disk.set_export_name(export["export"])
    disk.connect_unix(export["socket"])
    assert disk.get_protocol() == "newstyle" and disk.pread(512, 0) == bytes(512)


def test_unknown_options_are_skipped_and_garbage_ends_only_that_connection(home, uri):
    with socket.socket(socket.AF_UNIX) as raw:
        raw.connect(home("attach", "desk")["socket"])
        assert raw.recv(18, socket.MSG_WAITALL)[:16] == b"NBDMAGICIHAVEOPT"
        raw.sendall(struct.pack(">I", 3))
        for option, data, answer in [
            (999, b"?" * 77, 0x80000001),
            (7, b"\xff" * 9, 0x80000003),
            (998, bytes(MiB), 0x80000009),
        ]:
            raw.sendall(b"IHAVEOPT" + struct.pack(">II", option, len(data)) + data)
            assert struct.unpack(">QIII", raw.recv(20, socket.MSG_WAITALL))[1:] == (option, answer, 0)
        raw.sendall(noise(16))
        assert raw.recv(1) == b""
    with connected(uri) as disk:
        assert disk.pread(512, 0) == bytes(512)


def test_an_export_outlives_the_agent_but_not_its_run(home, uri):
    with connected(uri) as disk:
        disk.pwrite(b"unflushed".ljust(512), 0)
        home.kill()
    home("up")
    assert home("attach", "desk")["uri"] == uri
    with connected(uri) as disk:
        assert disk.pread(512, 0).startswith(b"unflushed")
        assert "still connected" in home.refusal(3, "detach", "desk")
        home("detach", "desk", "--force")
        with pytest.raises(nbd.Error):
            disk.pwrite(bytes(512), 0)
    assert home("attach", "desk")["uri"] != uri
    home.run(["nbdinfo", uri], status=1)


def test_a_read_only_attachment_stays_at_its_checkpoint(home, uri):
    with connected(uri) as disk:
        disk.pwrite(b"1" * 4096, 0)
        fixed = home("attach", "desk", "--read-only")["uri"]
        disk.pwrite(b"2" * 4096, 0)
    home.kill()
    home("up")
    with connected(fixed) as disk:
        assert disk.is_read_only() and disk.pread(4096, 0) == b"1" * 4096
        disk.set_strict_mode(0)
        with pytest.raises(nbd.Error) as raised:
            disk.pwrite(bytes(512), 0)
        assert raised.value.errno == "EPERM"


def test_a_block_that_only_a_peer_has_is_data(fleet, pair):
    home, work = pair
    fleet.set_links("--link", "metered")
    home("create", "desk", "--size", "1M")
    with home.attached("desk") as disk:
        disk.pwrite(b"x" * 64 * KiB, 64 * KiB)
    assert allocation(work, work("attach", "desk")["uri"])[1] == (64 * KiB, 64 * KiB, "data")
    assert work("status", "desk")["missing_bytes"] == 64 * KiB


def test_rewriting_and_deleting_give_space_back(home, uri):
    with connected(uri) as disk:
        for round in range(8):
            write(disk, noise(24 * MiB, round))
        until(lambda: home.store_bytes() < 64 * MiB, "the store has been compacted")  # with an automatic checkpoint
        assert read(disk, 24 * MiB) == noise(24 * MiB, 7)
    home("delete", "desk", "--yes", "--now")
    until(lambda: home.store_bytes() < 2 * MiB, "the deleted VM's space is free")
