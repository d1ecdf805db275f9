// What happens to a machine's files: rot and loss. None of it is ever undone.
#include "common/log.hpp"
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {

// Rot takes time. What has only just been written cannot be told from a torn write.
bool Scenario::let_writes_age(Machine& machine) {
  return machine.is_awake() && !machine.disk.fail_next_sync && on(machine, [&] {
           SegmentLog& log = machine->store.log();
           log.sync();
           log.append(RecordHeader(), {});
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

}  // namespace vmroam::testing
