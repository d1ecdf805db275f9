// `vmctl verify`.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/control/points.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

// A list of all would take several times the memory of the set.
constexpr size_t kListedPieces = 65536;

// With what has been set aside.
PieceSet data_kept(const Store& store, VmId vm) {
  std::vector<CheckpointPtr> checkpoints = store.checkpoints(vm);
  if (const CheckpointPtr current = store.current(vm)) checkpoints.push_back(current);
  std::ranges::sort(checkpoints, {}, [](const CheckpointPtr& each) { return each->id.sequence; });
  PieceSet used;
  ExtentMap previous;
  for (const CheckpointPtr& checkpoint : checkpoints) {
    checkpoint->map.visit_not_in(std::exchange(previous, checkpoint->map), [&](const Extent& extent) {
      if (has_data(extent.value)) used.assign(extent.range, {}, extent.value);
    });
  }
  absent_of(used, store).visit_all([&](const PieceSet::Entry& entry) { used.erase(entry.range, entry.space); });
  for (const Piece& piece : pieces_in(damage_in(store, vm))) used.assign(piece.range, {}, piece.version);
  return used;
}

// Reads the files that hold no blocks, and mends them.
Findings check_metadata(Call& call) {
  Findings findings = call.machine.check_metadata();
  Identity::load(call.paths.agent_identity(), &findings);
  return findings;
}

// Returns how much that was.
uint64_t zero_what_is_lost(Call& call, VmId vm) {
  call.blocks.await_newest_map(vm, call);
  const BlockLocations asked = call.status.locate(vm);
  if (asked.lost.empty()) return 0;
  const bool has_memory = has_saved_memory(asked.current->layout());
  call.confirm(fmt::format(
      "This writes zeros over the {} of {} that is lost{}. Files that lay there stay damaged, and the guest "
      "will no longer be told so.",
      format_size(bytes_in(asked.lost)), asked.name, has_memory ? ", and gives up its saved memory" : ""));
  call.guests.refresh(vm);
  call.disks.zero(vm, asked.lost, has_memory);
  call.spread_changes(vm);
  return bytes_in(asked.lost);
}

}  // namespace

Json verify(Call& call) {
  Store& store = call.store;
  const VmId vm = call.vm();
  const Findings mended = check_metadata(call);
  const PieceSet used = data_kept(store, vm);
  PieceSet found = damage_in(store, vm);
  call.blocks.reread_damaged();
  uint64_t done = 0;
  std::vector<Piece> some;
  const auto check = [&] {
    in_batches(std::exchange(some, {}), [&](const std::vector<Piece>& batch) {
      for (const Piece& piece : store.check(batch)) found.assign(piece.range, {}, piece.version);
      call.progress("verifying", done += bytes_in(batch), used.bytes());
    });
  };
  used.visit_all([&](const PieceSet::Entry& entry) {
    some.push_back({entry.space, entry.range});
    if (some.size() == kListedPieces) check();
  });
  check();

  if (!found.empty()) call.fleet.probe(call);
  // The agent fetches it in any case, so --repair adds nothing.
  attempt([&] { call.blocks.fetch_what_there_is(vm, pieces_in(damage_in(store, vm))); });
  store.check(pieces_in(found));
  if (!found.empty()) attempt([&] { call.spread_changes(vm); });
  const uint64_t left = damage_in(store, vm).bytes();
  const uint64_t zeroed = call.flag("zero_lost") ? zero_what_is_lost(call, vm) : 0;

  const PieceSet damaged = damage_in(store, vm);
  const BlockLocations where = call.status.locate(vm);
  Json result = {{"name", where.name},
                 {"checked_bytes", used.bytes()},
                 {"repaired_bytes", found.bytes() - std::min(found.bytes(), left)},
                 {"zeroed_bytes", zeroed},
                 {"damaged_bytes", damaged.bytes()},
                 {"damaged", describe_ranges(damaged, where.current)},
                 {"mended_files", mended}};
  if (damaged.empty()) return result;
  if (!where.lost.empty()) {
    call.notice(describe_loss(where));
  } else if (used_by(where.current->map, pieces_in(damaged)).empty()) {
    call.notice(
        "the damage is only in snapshots, branches or automatic checkpoints, and no machine in reach has another "
        "copy.");
  } else {
    call.notice(
        fmt::format("no machine in reach has another copy. Switch on one that does, or save the rest: vmctl export {} "
                    "FILE --salvage",
                    where.name));
  }
  if (zeroed == 0) result["exit_status"] = 1;
  return result;
}

}  // namespace vmroam::commands
