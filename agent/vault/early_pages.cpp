#include "agent/vault/early_pages.hpp"

#include "agent/vault/disk_search.hpp"
#include "agent/vault/pack_writer.hpp"
#include "agent/vault/uploads.hpp"
#include "common/hash.hpp"

namespace vmroam::vault {
namespace {

// That is 4 GiB of memory, and 32 MiB of the agent's.
constexpr size_t kMaxEarlyPages = size_t{1} << 20;
// What goes in a day may be so many times the memory that the guest uses. Most of it is garbage by the next.
constexpr double kMemoriesPerDay = 2;
constexpr uint64_t kStepsPerProgress = 1024;

void put_in_order(std::vector<uint64_t>& hashes) {
  std::ranges::sort(hashes);
  hashes.erase(std::unique(hashes.begin(), hashes.end()), hashes.end());
}

}  // namespace

PageName::PageName(ByteView page) : hash(checksum(page)) {
  copy_bytes(ByteView(digest(page)).first(proof.size()), proof);
}

EarlyPacks sound_among(EarlyPacks packs, const Survey& survey) {
  std::set<ObjectId> sound;
  for (const SurveyedPack& each : survey.packs) {
    if (!each.is_doomed && each.damaged_frames.empty()) sound.insert(each.pack->id);
  }
  std::erase_if(packs, [&](const auto& each) { return !sound.contains(each->pack->id); });
  return packs;
}

EarlyPacks EarlyPages::packs() const {
  const Lock lock(mutex_);
  return packs_;
}

void EarlyPages::send_round(Session& session, Store& store, const Checkpoint& disks, std::vector<SectorRange> used,
                            const Scan& scan) {
  uint64_t steps = 0;
  const Task step = [&] { steps++ % kStepsPerProgress == 0 ? session.progress(0, 0) : void(); };
  const Scan scan_in_steps = [&](const auto& visit) { scan([&](ByteView page) { step(), visit(page); }); };
  Hashes present;
  scan_in_steps([&](ByteView page) {
    if (present.size() < kMaxPagesSought) present.push_back(checksum(page));
  });
  put_in_order(present);
  renew_allowance(session.objects().wall_time(), present.size() * kBlockBytes);
  const Hashes sent = drop_spent_packs(*session.survey(), present);
  // A page that has changed since the last round will most likely change again.
  Hashes wanted = std::exchange(last_round_, present);
  std::erase_if(wanted, [&](uint64_t hash) {
    return !std::ranges::binary_search(present, hash) || std::ranges::binary_search(sent, hash) ||
           std::ranges::binary_search(on_disks_, hash);
  });
  const size_t least_pages = session.limits().pack_bytes / kBlockBytes;
  if (wanted.size() < least_pages || sent.size() + least_pages > kMaxEarlyPages || spent_bytes_ >= allowed_bytes_)
    return;

  const DiskSearch search(store, disks, std::move(used), std::move(present), step);
  const auto is_on_a_disk = [&](uint64_t hash) { return search.source_of(hash).has_value(); };
  on_disks_.clear();
  std::ranges::copy_if(last_round_, std::back_inserter(on_disks_), is_on_a_disk);
  std::erase_if(wanted, is_on_a_disk);
  wanted.resize(std::min(wanted.size(), kMaxEarlyPages - sent.size()));
  if (wanted.size() >= least_pages) send(session, wanted, scan_in_steps);
}

void EarlyPages::renew_allowance(WallTime now, uint64_t memory_bytes) {
  const double days = std::max(0.0, std::chrono::duration<double>(now - std::exchange(allowed_at_, now)) / 24h);
  allowed_bytes_ = kMemoriesPerDay * static_cast<double>(memory_bytes);
  spent_bytes_ = std::max(0.0, spent_bytes_ - days * allowed_bytes_);
}

// A reader fetches whole frames. So once half of a pack's pages are gone from the guest, the others go again.
EarlyPages::Hashes EarlyPages::drop_spent_packs(const Survey& survey, const Hashes& present) {
  const auto is_present = [&](uint64_t hash) { return std::ranges::binary_search(present, hash); };
  EarlyPacks left = sound_among(packs(), survey);
  std::erase_if(left, [&](const auto& each) {
    return 2 * std::ranges::count_if(each->pages, is_present, &PageName::hash) < std::ssize(each->pages);
  });
  Hashes sent;
  for (const auto& each : left) std::ranges::transform(each->pages, std::back_inserter(sent), &PageName::hash);
  put_in_order(sent);
  const Lock lock(mutex_);
  packs_ = std::move(left);
  return sent;
}

void EarlyPages::send(Session& session, const Hashes& wanted, const Scan& scan) {
  PackWriter writer(session);
  EarlyPack filling;
  // Each pack is of use as soon as a survey has it, for a suspend may come at any time.
  const auto note_pack = [&] {
    if (writer.unindexed().empty()) return;
    EarlyPack full = std::exchange(filling, {});
    full.pack = writer.unindexed().back().decode().first;
    const uint64_t end_sector = full.first_sector + full.pages.size() * kBlockSectors;
    filling.first_sector = static_cast<uint32_t>(end_sector - full.pack->sectors());
    if (filling.first_sector != 0 && !full.pages.empty()) full.pages.pop_back();
    spent_bytes_ += static_cast<double>(full.pack->size_bytes);
    {
      const Lock lock(mutex_);
      packs_.push_back(std::make_shared<const EarlyPack>(std::move(full)));
    }
    is_storing_ = true;
    const Outcome error = attempt([&] { merge_indexes(session, *look_after(session, writer.write_index()), false); });
    is_storing_ = false;
    if (error) throw Error(*error);
  };
  std::vector<bool> is_sent(wanted.size());
  scan([&](ByteView page) {
    const auto [found, end] = std::equal_range(wanted.begin(), wanted.end(), checksum(page));
    const auto index = static_cast<size_t>(found - wanted.begin());
    if (found == end || is_sent[index] || spent_bytes_ >= allowed_bytes_) return;
    is_sent[index] = true;
    filling.pages.emplace_back(page);
    writer.add_unnamed(page);
    note_pack();
  });
  writer.end_pack();
  note_pack();
}

}  // namespace vmroam::vault
