"""Shows that the simulation can fail: plants bugs in a copy of the source, and requires that it finds each.

With the argument `vault`, it tries only the bugs of vaults.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COPY = ROOT / "build/planted"
SEEDS = 2000

# The file, a piece of it, and what takes its place. BUG is true when this one is chosen.
BUGS = {
    "a flush skips its sync": (
        "agent/replication/vm_disk.cpp",
        "return store_.sync();",
        "return BUG ? void() : store_.sync();",
    ),
    "a checkpoint is reported before it is durable": (
        "agent/replication/replica.cpp",
        "    store.sync();",
        "    if (!BUG) store.sync();",
    ),
    "a handover checks no term": (
        "agent/mobility/handover.cpp",
        "  if (record->term.primary == catalog_.self()) {",
        "  if (BUG && replica.is_current()) catalog_.update(acquisition->vm, [&](VmRecord& vm) {"
        " if (std::exchange(vm.term.primary, catalog_.self()) != catalog_.self()) {"
        " ++vm.term.rank.handovers; vm.term.base = replica.latest().checkpoint()->id; } });"
        " if (record->term.primary == catalog_.self()) {",
    ),
    "a late fetch overwrites a newer write": (
        "agent/store/state.cpp",
        "  if (header.has_blocks()) content.assign(",
        "  for (auto& [id, vm] : vms) if (BUG && vm.head) vm.head->map.assign(header.range, header.version);"
        " if (header.has_blocks()) content.assign(",
    ),
    "a checkpoint counts as complete early": (
        "agent/replication/replica.cpp",
        "transfer_ && transfer_->is_complete()",
        "transfer_ && (transfer_->is_complete() || (BUG && transfer_->missing().size() < 2))",
    ),
    "a read checks no checksum": (
        "agent/store/record.cpp",
        "frames.size() && frame_is_intact(frames.subspan(offset, size), span.position + offset)",
        "frames.size() && (BUG || frame_is_intact(frames.subspan(offset, size), span.position + offset))",
    ),
    "a takeover keeps no branch": (
        "agent/replication/branches.cpp",
        "->term)) return true;",
        "->term)) return !BUG;",
    ),
    "a fork within one term keeps no branch": (
        "agent/replication/branches.cpp",
        "if (checkpoint->mark().newer_than(main.mark())) return false;",
        "if (BUG || checkpoint->mark().newer_than(main.mark())) return false;",
    ),
    "a copied key is not noticed": (
        "common/link/routes.cpp",
        "  if (peer.incarnations.overlap(loop_.now())) {",
        "  if (!BUG && peer.incarnations.overlap(loop_.now())) {",
    ),
    "a damaged replica still counts as a copy": (
        "agent/replication/replication.cpp",
        "    vm->replica.note_loss(gone);",
        "    if (!BUG) vm->replica.note_loss(gone);",
    ),
    "a lost segment is not noticed at the start": (
        "agent/store/recovery.cpp",
        "  if (short_ones.empty()) return;",
        "  if (BUG || short_ones.empty()) return;",
    ),
    "a flipped bit in a header is not put right": (
        "agent/store/log_scan.cpp",
        "if (!header && offset == expected)",
        "if (!BUG && !header && offset == expected)",
    ),
    "the rows of a database are not checked": (
        "common/db/record_database.cpp",
        "  check_rows(*database);",
        "  if (!BUG) check_rows(*database);",
    ),
    "status calls a primary that is away current": (
        "agent/status/block_locations.cpp",
        "reachable.contains(primary)",
        "(BUG || reachable.contains(primary))",
    ),
    "status forgets who runs on this machine's blocks": (
        "agent/status/power_off.cpp",
        "  if (primary == vm.self || activity",
        "  if (BUG || primary == vm.self || activity",
    ),
    "status takes a cache for a copy": (
        "agent/status/block_locations.cpp",
        "other == self || is_cache(other)",
        "other == self || (!BUG && is_cache(other))",
    ),
    "a segment goes before the index that drops it is saved": (
        "agent/store/indexer.cpp",
        "  store_.sync();",
        "  for (const uint32_t segment : unused) if (BUG) store_.log_.retire(segment, 0); store_.sync();",
    ),
    "a cache evicts what nobody has confirmed": (
        "agent/upkeep/eviction.cpp",
        "confirmed ? confirmations.at(vm).sequence : 0",
        "confirmed ? (BUG ? UINT64_MAX : confirmations.at(vm).sequence) : 0",
    ),
    "saved memory outlasts a write to its disk": (
        "agent/mobility/runs.cpp",
        "  if (run.transition.phase != Phase::saving) store_",
        "  if (run.transition.phase != Phase::saving && !(BUG && run.kind == RunKind::attached)) store_",
    ),
    "memory is kept though the guest has run since": (
        "agent/transitions/departure.cpp",
        "  guest.require_unchanged();",
        "  if (!BUG) guest.require_unchanged();",
    ),
    "a source that hears nothing runs the guest again": (
        "agent/transitions/settling.cpp",
        "  if (verdict == Verdict::stays) return;",
        "  if (verdict == Verdict::stays) return;"
        " if (const auto it = BUG ? driver_.find(vm, run) : nullptr) it->resume();",
    ),
    "a target that has lost the guest keeps its disk": (
        "agent/mobility/phases.cpp",
        "    guest_exists ? runs_",
        "    guest_exists || BUG ? runs_",
    ),
    "a failed move leaves the guest paused": (
        "agent/transitions/settling.cpp",
        "    if (run.transition.was_running) guest->resume();",
        "    if (run.transition.was_running && !BUG) guest->resume();",
    ),
}

# These need only the scenario of the vault.
VAULT_BUGS = {
    "a claim looks for no rival": (
        "agent/vault/claims.cpp",
        "  return rivals.empty() ?",
        "  return BUG || rivals.empty() ?",
    ),
    "the terms of a double win never converge": (
        "common/model/records.cpp",
        "each.base.writer, each.primary);",
        "each.base.writer, BUG ? MachineId::none : each.primary);",
    ),
    "a double win keeps no branch": (
        "agent/replication/branches.cpp",
        "  return is_own || !main",
        "  if (BUG) return false; return is_own || !main",
    ),
    "a collector ignores what it sees after its notice": (
        "agent/vault/collection.cpp",
        "  const Rescue rescued = rescue(session, *survey);",
        "  const Rescue rescued = BUG ? Rescue() : rescue(session, *survey);",
    ),
    "a collector rescues no blocks": (
        "agent/vault/collection.cpp",
        "      if (!use[sector]) continue;",
        "      if (BUG || !use[sector]) continue;",
    ),
    "an upload counts on doomed packs": (
        "agent/vault/survey.hpp",
        "      if (packs[entry.value.pack].is_doomed) return;",
        "      if (packs[entry.value.pack].is_doomed && !BUG) return;",
    ),
    "an overlay is not doomed with its holder": (
        "agent/vault/surveyor.cpp",
        "|| survey_.doomed.contains(pack.holder_name());",
        "|| (!BUG && survey_.doomed.contains(pack.holder_name()));",
    ),
    "an overlay counts without its holder": (
        "agent/vault/surveyor.cpp",
        "    if (pack.is_overlay()) listed_bytes =",
        "    if (pack.is_overlay()) listed_bytes = BUG ? UINT64_MAX :",
    ),
    "an overlay names the wrong place of a page": (
        "agent/vault/overlays.cpp",
        "(early.first_sector + place.page",
        "((BUG ? 0 : early.first_sector) + place.page",
    ),
    "a reader does not follow a pack that has been repacked": (
        "agent/vault_links/frame_reader.cpp",
        "if (!error && !*frames) link_.refresh(",
        "if (!BUG && !error && !*frames) link_.refresh(",
    ),
    "a rollback is not noticed": (
        "agent/vault_links/mailbox.cpp",
        "bool Mailbox::is_stale() const {",
        "bool Mailbox::is_stale() const { if (BUG) return false;",
    ),
    "a VM is parked before its checkpoint is safe": (
        "agent/mobility/parking.cpp",
        "point != nullptr && point->is_safe &&",
        "(BUG || (point != nullptr && point->is_safe)) &&",
    ),
}


def build() -> Path:
    names = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True).splitlines()
    for name in names:
        (COPY / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / name, COPY / name)
    for bug, (name, right, wrong) in (BUGS | VAULT_BUGS).items():
        text = (COPY / name).read_text()
        if text.count(right) != 1:
            sys.exit(f"{name} has changed. Say anew in {__file__} how to plant that {bug}.")
        chosen = f'(std::getenv("VMROAM_BUG") == std::string_view("{bug}"))'
        (COPY / name).write_text(text.replace(right, wrong.replace("BUG", chosen)))
    if not (COPY / "build").exists():
        options = ["-Doptimization=1", "-Dwerror=false", "-Dwarning_level=0"]
        subprocess.run(["meson", "setup", *options, "build"], cwd=COPY, check=True, stdout=subprocess.DEVNULL)
    jobs = str(os.cpu_count())
    subprocess.run(["ninja", "--quiet", "-j", jobs, "-C", "build", "tests/simulate"], cwd=COPY, check=True)
    return COPY / "build/tests/simulate"


def first_failure(simulate: Path, bug: str) -> str | None:
    for seed in range(1, SEEDS + 1):
        for scenario in ["vault"] if bug in VAULT_BUGS else ["guest", "disk"]:
            command = [str(simulate), str(seed), "1", scenario]
            run = subprocess.run(command, env={"VMROAM_BUG": bug}, capture_output=True, text=True)
            if run.returncode != 0:
                return (run.stdout or f"seed {seed}: {run.stderr}").splitlines()[0]
    return None


def main() -> None:
    bugs = VAULT_BUGS if sys.argv[1:] == ["vault"] else BUGS | VAULT_BUGS
    simulate = build()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        failures = list(pool.map(lambda bug: first_failure(simulate, bug), bugs))
    for bug, failure in zip(bugs, failures):
        print(f"{bug}: " + (f"caught by {failure}" if failure else f"NOT CAUGHT by {SEEDS} seeds"))
    sys.exit(None in failures)


if __name__ == "__main__":
    main()
