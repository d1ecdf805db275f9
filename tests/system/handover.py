"""What a guest's two QEMUs hold at the instant of a handover."""

import json

from tests.support.guest import virsh

# A guest that runs this writes all over its memory, in new pages and old ones, and frees some again.
STIR_MEMORY = (
    "(until [ -e /enough ]; do seq $RANDOM 40000 > /tmp/stir$((RANDOM % 40)); rm -f /tmp/stir$((RANDOM % 40));"
    " usleep 20000; done) & true"
)


def _ask(machine, command, **arguments):
    request = json.dumps({"execute": command, "arguments": arguments})
    return json.loads(virsh(machine, "qemu-monitor-command", "desk", request))["return"]


def _dump(machine):
    """Returns the files with a stopped guest's main memory, and then with its video memory."""
    assert not _ask(machine, "query-status")["running"]
    parts = [(0, _ask(machine, "query-memory-size-summary")["base-memory"])]
    for device in _ask(machine, "query-pci")[0]["devices"]:
        is_video = device["class_info"]["class"] >> 8 == 3
        parts += [(r["address"], r["size"]) for r in device["regions"] if is_video and r["bar"] == 0]
    for address, size in parts:
        _ask(machine, "pmemsave", val=address, size=size, filename=f"{machine.folder}/memory-{address}")
        yield f"{machine.folder}/memory-{address}"


def differences(source, target, shell):
    """For each of those, the first bytes that differ, as cmp lists them. `shell` runs a line that may read both."""
    files = zip(list(_dump(source)), list(_dump(target)), strict=True)
    return [shell(f"cmp -l {ours} {theirs} 2>&1 | head -n 60; rm {ours} {theirs}").strip() for ours, theirs in files]
