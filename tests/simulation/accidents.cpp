// What happens to a machine's files: rot, loss, and old copies that come back. None of it is ever undone.
#include "common/log.hpp"
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {

// Rot takes time. What has only just been written cannot be told from a torn write.
bool Scenario::let_writes_age(Machine& machine) {
  return machine.is_awake() && !machine.disk.fail_next_sync && on(machine, [&] {
           SegmentLog& log = machine->store.log();
           log.sync();
           log.stage(RecordHeader(), {});
           log.commit();
           machine.disk.open(segment_path("/data/store", log.segments().rbegin()->first), FileSystem::IfMissing::fail)
               ->sync();
           machine.disk.sync_directory("/data/store");
         });
}

// Of any block, or of one that `checkpoint` uses.
bool Scenario::rot(Machine& machine, const CheckpointPtr& checkpoint) {
  if (!let_writes_age(machine)) return false;
  std::vector<ContentMap::Entry> entries;
  machine->store.content().visit_all([&](const ContentMap::Entry& entry) {
    const auto used = checkpoint ? checkpoint->map.first_in({entry.range.start, entry.range.start + 1}) : std::nullopt;
    if (!checkpoint || (used && used->value == entry.space)) entries.push_back(entry);
  });
  if (entries.empty()) return false;
  remember_contents(machine);
  const ContentMap::Entry entry = entries[random_.below(entries.size())];
  const LogPosition place = FrameSpan(entry.value, entry.range).position + random_.below(kSectorBytes);
  machine.disk.flip_bit(segment_path("/data/store", place.segment), place.offset);
  ++tally_["rotten blocks"];
  return true;
}

// One bit, which the next start or `verify` meets before any other rots. It must cost no more than the block it is in.
void Scenario::rot_any_file(Machine& machine) {
  if (!machine.is_awake() || machine.disk.a_sync_has_failed) return;
  mend_disk(machine);
  // A full disk may have left it with no copy of its records, and no image in its log.
  const auto verify = [&] {
    return perform(machine, [&](const Handover::Done& done) {
      machine->database.check();
      machine->upkeep.check_index([done](const Outcome& error, const Findings&) { done(error); });
    });
  };
  advance(4s);
  if (!verify() || !let_writes_age(machine)) return;
  remember_contents(machine);

  MemoryFileSystem::Backup files = machine.disk.back_up();
  std::erase_if(files, [](const auto& file) { return file.second.empty(); });
  const auto& [path, bytes] = *std::next(files.begin(), static_cast<ptrdiff_t>(random_.below(files.size())));
  // Most of a file is padding or block data, and the rest is what matters here.
  const std::vector<size_t> headers = [&text = std::as_const(bytes)] {
    std::vector<size_t> places{0};
    for (size_t at = 0; (at = text_of(text).find("VMRL", at + 1)) != std::string_view::npos;) places.push_back(at);
    return places;
  }();
  size_t offset =
      random_.percent(50) ? headers[random_.below(headers.size())] + random_.below(160) : random_.below(bytes.size());
  for (int tries = 0; tries < 50 && (offset >= bytes.size() || (bytes[offset] == 0 && random_.percent(90))); ++tries)
    offset = random_.below(bytes.size());
  machine.disk.flip_bit(path, offset, static_cast<unsigned>(random_.below(8)));
  log::debug("{}: a bit has flipped at byte {} of {}", machine.address(), offset, path);
  ++tally_["rotten files"];

  if (random_.percent(50) && verify()) return;
  const CheckpointPtr before = machine->store.current(kDesk);
  const VmRecord record = *machine->catalog.vm(kDesk);
  machine.crash(false);
  start_or_repair(machine);
  const VmRecord* after = machine->catalog.vm(kDesk);
  if (after == nullptr || *after != record) fail("a flipped bit in {} changed a record{}", path, fleet_.describe());
  if (mark_of(machine->store.current(kDesk)).id.sequence != mark_of(before).id.sequence)
    fail("a flipped bit in {} cost a checkpoint{}", path, fleet_.describe());
}

void Scenario::start_or_repair(Machine& machine) {
  const Outcome refusal = attempt([&] { fleet_.start(machine); });
  if (!refusal) return;
  if (std::string_view(refusal->what()).find("vmctl repair") == std::string_view::npos) throw Error(*refusal);
  fleet_.repair(machine);
  fleet_.start(machine);
  ++tally_["repairs"];
}

// It goes, or is cut short.
void Scenario::lose_segment(Machine& victim) {
  mend_disk(victim);
  fleet_.start(victim);
  remember_contents(victim);
  victim.crash(false);
  const std::vector<uint32_t> segments = list_segments(victim.disk, "/data/store");
  const uint32_t segment = segments.at(random_.below(segments.size()));
  const std::string path = segment_path("/data/store", segment);
  const uint64_t size = victim.disk.open(path, FileSystem::IfMissing::fail)->size_bytes();
  const uint64_t left = random_.percent(50) ? 0 : random_.below(size + 1);
  if (left == 0) {
    victim.disk.remove(path);
    victim.disk.sync_directory("/data/store");
  } else {
    const std::unique_ptr<File> file = victim.disk.open(path, FileSystem::IfMissing::fail);
    file->truncate(left);
    file->sync();
  }
  promised_.erase(victim.id());
  ++tally_["lost stores"];
  ++tally_["lost segments"];
  start_or_repair(victim);
  victim->store.content().visit_all([&](const ContentMap::Entry& entry) {
    const Placed placed{{entry.space, entry.range}, entry.value};
    const FrameSpan span = placed.frames();
    if (span.position.segment == segment && span.position.offset + span.bytes > left && !stamps_at(victim, placed))
      fail("{} has not noticed that {} is lost or short", victim.address(), path);
  });
  stop_faults();
  advance(10s);
}

void Scenario::back_up(Machine& machine) {
  // An older one would know only a directory, which may have been lost by then.
  if (!machine.is_awake() || machine.disk.a_sync_has_failed ||
      machine->catalog.machines().size() < fleet_.machines.size())
    return;
  remember_contents(machine);
  backups_[machine.id()] = machine.disk.back_up();
}

// If the machine takes itself for the primary. Returns what its disk then is.
std::optional<DiskModel::Stamps> Scenario::work_alone(Machine& machine) {
  const VmRecord* record = machine->catalog.vm(kDesk);
  if (record == nullptr || record->term.primary != machine.id() || !machine->replication.at(kDesk).replica.is_current())
    return std::nullopt;
  const Stamps begun = local_stamps(machine, machine->store.current(kDesk), false);
  if (std::ranges::count(begun, DiskModel::kUnknown) != 0 || random_.percent(20)) return std::nullopt;
  model_.jump_to(begun);
  if (machine->runs.find(kDesk) == nullptr) machine->runs.begin(kDesk, RunKind::attached);
  const std::shared_ptr<VmDisk> disk = machine->runs.find(kDesk)->disks.at(0);
  // Either side may come to have the more checkpoints.
  for (uint64_t count = random_.between(1, random_.percent(50) ? 3 : 60); count > 0; --count) {
    write(machine, *disk, any_range(), false);
    perform(machine, [&](const Handover::Done& done) {
      machine->replication.at(kDesk).replica.checkpoint([done](const Outcome& error, const Mark&) { done(error); });
    });
  }
  if (random_.percent(50)) machine->runs.end(kDesk);
  ++tally_["forks"];
  return model_.expected(model_.whole());
}

void Scenario::await_one_history() {
  for (int step = 0; step < 100; ++step) {
    advance(300ms);
    check_claims(any_machine());
  }
  is_forked_ = false;
  check_writers();
  newest_term_ = fleet_.machines.front()->catalog.vm(kDesk)->term;
  modelled_reign_ = newest_term_.rank;
  for (const Machine& machine : fleet_.machines) {
    if (machine->catalog.vm(kDesk)->term != newest_term_) fail("two terms go on side by side{}", fleet_.describe());
  }
}

// The machine goes back in time, and is used before it meets the others. What it was becomes the backup, as when two
// laptops with one key are used in turns.
void Scenario::restore_backup(Machine& victim) {
  mend_disk(victim);
  const MemoryFileSystem::Backup backup = std::exchange(backups_.at(victim.id()), victim.disk.back_up());
  promised_.erase(victim.id());
  ++tally_["lost stores"];
  ++tally_["restored backups"];
  is_forked_ = true;
  model_.jump_to(model_.expected(model_.whole()));
  stop_faults();
  victim.crash(false);
  victim.disk.restore(backup);
  fleet_.isolate(victim);
  advance(10s);

  // The others' side counts if one of them has it whole.
  std::vector<Stamps> sides;
  const Stamps week = model_.expected(model_.whole());
  for (Machine& other : fleet_.machines) {
    const ReplicatedVm* vm = &other != &victim && !has_been_cache(other) ? other->replication.find(kDesk) : nullptr;
    if (vm != nullptr && local_stamps(other, vm->replica.complete(), false) == week) sides = {week};
  }
  fleet_.start(victim);
  advance(1s);
  // The backup may be of that very instant, or of a later one that got no further.
  const CheckpointPtr restored = victim->store.current(kDesk);
  for (Machine& other : fleet_.machines) {
    const CheckpointPtr theirs = &other != &victim ? other->store.pinned(kDesk, kCompletePin) : nullptr;
    if (restored && theirs && restored->descends_from(theirs->id) && local_stamps(other, theirs) == week) sides.clear();
  }
  if (const std::optional<Stamps> today = work_alone(victim)) sides.push_back(*today);
  fleet_.network.blocked.clear();
  await_one_history();

  last_writer_ = writer();
  const std::optional<Stamps> main = primary() != nullptr ? gather((*primary())->store.current(kDesk)) : std::nullopt;
  for (const Stamps& side : sides) {
    if (main && side != *main && side != branched_at_) kept_.push_back({side, true});
  }
  if (!main || !model_.was_ever(*main)) return;
  std::erase_if(kept_, [&](const Kept& kept) { return kept.is_branch && kept.disk == *main; });
  model_.jump_to(*main);
}

}  // namespace vmroam::testing
