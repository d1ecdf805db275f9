"""Disk contents for tests and benchmarks."""

import random
import struct

import nbd

from tests.support.fleet import MiB

SECTOR = 512


def noise(size: int, seed: int = 0) -> bytes:
    """It neither compresses nor deduplicates."""
    return b"".join(
        random.Random(f"{seed}/{at}").randbytes(min(16 * MiB, size - at)) for at in range(0, size, 16 * MiB)
    )


def stamped(offset: int, size: int, stamp: int) -> bytes:
    """Each sector says where it belongs and which write made it."""
    return b"".join(struct.pack("<QQ", at, stamp) * (SECTOR // 16) for at in range(offset, offset + size, SECTOR))


def stamps_in(data: bytes, offset: int = 0) -> list[int]:
    """The write that made each sector; 0 for zeroes."""
    stamps = [struct.unpack_from("<Q", data, at + 8)[0] for at in range(0, len(data), SECTOR)]
    for index, stamp in enumerate(stamps):
        expected = stamped(offset + index * SECTOR, SECTOR, stamp) if stamp else bytes(SECTOR)
        assert data[index * SECTOR : (index + 1) * SECTOR] == expected, f"sector {index} holds what nobody wrote there"
    return stamps


def write(disk: nbd.NBD, data: bytes, offset: int = 0) -> None:
    for at in range(0, len(data), 4 * MiB):
        disk.pwrite(data[at : at + 4 * MiB], offset + at)


def read(disk: nbd.NBD, size: int, offset: int = 0) -> bytes:
    return b"".join(disk.pread(min(4 * MiB, size - at), offset + at) for at in range(0, size, 4 * MiB))
