// A guest's memory that goes to a vault: first early, and then as saved memory, which overlays name.
#include "agent/api/vault_api.hpp"
#include "tests/simulation/vault_scenario.hpp"

namespace vmroam::testing {
namespace {

constexpr size_t kGuestPages = 14;
constexpr const char* kPagesVolume = "memory.pages";
constexpr const char* kHeadVolume = "memory.head";  // Here it has the number of the saved memory.

}  // namespace

VaultScenario::Ending VaultScenario::send_pages_early(Machine& machine) {
  // The agent has one thread for this.
  Ending& round = rounds_[machine.id()];
  if (round && !round->has_value()) return round;
  Bytes& memory = memories_[machine.id()];
  if (memory.empty()) memory = random_.bytes(kGuestPages * kBlockBytes);
  for (uint64_t count = random_.below(4); count > 0; --count) {
    const ByteSpan page = ByteSpan(memory).subspan(random_.below(kGuestPages) * kBlockBytes, kBlockBytes);
    // Some pages compress, and some are twins.
    Bytes next = random_.bytes(random_.percent(50) ? kBlockBytes : 100);
    next.resize(kBlockBytes);
    if (random_.percent(20)) copy_bytes(ByteView(memory).first(kBlockBytes), next);
    copy_bytes(next, page);
  }
  return round = begin(machine, [this, memory](const CoreApi& api, Reporter&) {
           VaultApi(api).send_early(
               vault_.id, kDesk,
               [&](const std::function<void(ByteView)>& visit) {
                 for (size_t page = 0; page < kGuestPages; ++page)
                   visit(ByteView(memory).subspan(page * kBlockBytes, kBlockBytes));
               },
               [] { return true; });
         });
}

// Collections meet the early packs before the upload, beside it, and after it.
void VaultScenario::suspend() {
  Machine* machine = any_writer();
  if (machine == nullptr) return;
  const auto maybe_collect = [&] {
    if (Machine& collector = any_machine(); collector.is_awake() && random_.percent(40))
      await(collect(collector), Duration(random_.below(random_.percent(70) ? 300'000 : 5'000'000)));
  };
  for (int round = 0; round < 3; ++round) {
    if (!can_write(*machine) || !await(send_pages_early(*machine))) return;
  }
  maybe_collect();
  if (can_write(*machine) && random_.percent(30)) await_any_request(*machine, send_pages_early(*machine), 3);
  if (!can_write(*machine)) return;
  Store& store = (*machine)->store;
  const Bytes& memory = memories_.at(machine->id());
  store.put_volume(kDesk, kPagesVolume, VolumeKind::memory, memory);
  store.put_volume(kDesk, kHeadVolume, VolumeKind::memory, memory_of(saved_memories_.size()));
  saved_memories_.push_back(memory);
  (*machine)->runs.end(kDesk);
  const Ending syncing = sync(*machine);
  if (random_.percent(30)) await_any_request(*machine, syncing, 12);
  if (random_.percent(10)) strike(*machine);
  maybe_collect();
  await(syncing, 5s);
  check_store();
  maybe_collect();
}

void VaultScenario::check_memory(VaultReader& reader, const Checkpoint& checkpoint) {
  const Volume* head = checkpoint.layout().find(kHeadVolume);
  if (head == nullptr) return;
  size_t index = 0;
  const ByteView number = reader.read(checkpoint.map.first_in(head->range())->value, head->range().start);
  if (number.empty()) fail("the vault's checkpoint {} lacks its saved memory", checkpoint.id.sequence);
  copy_bytes(number.first(sizeof index), writable_memory_of(index));
  const SectorRange pages = checkpoint.layout().find(kPagesVolume)->range();
  const Version version = checkpoint.map.first_in(pages)->value;
  for (Sector sector = pages.start; sector < pages.end; ++sector) {
    if (!std::ranges::equal(reader.read(version, sector),
                            slice(ByteView(saved_memories_.at(index)), pages, {sector, sector + 1})))
      fail("the saved memory of the vault's checkpoint {} is wrong{}", checkpoint.id.sequence, fleet_.describe());
  }
  const uint32_t pack = reader.survey().locations.first_in(pages, version)->value.pack;
  ++tally_[reader.survey().packs[pack].pack->is_overlay() ? "memories read through overlays" : "other memories read"];
}

}  // namespace vmroam::testing
