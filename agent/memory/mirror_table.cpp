#include "agent/memory/mirror_table.hpp"

#include <algorithm>
#include <utility>

namespace vmroam {

MirrorTable::MirrorTable(uint64_t pages) : groups_(pages / kGroupPages), buckets_(pages / 3 + 1) {}

size_t MirrorTable::bucket_of(uint64_t hash) const { return hash % buckets_.size(); }

MirrorTable::Entry MirrorTable::at(uint64_t number) const {
  const Group* group = number < pages() ? groups_[number / kGroupPages].get() : nullptr;
  return group == nullptr ? Entry() : Entry{group->tags[number % kGroupPages], group->hashes[number % kGroupPages]};
}

void MirrorTable::set(uint64_t number, const Entry& entry) {
  std::unique_ptr<Group>& group = groups_.at(number / kGroupPages);
  if (!group) group = std::make_unique<Group>();
  const bool is_listed = entry.tag == kTagOfZeroes || number_of(entry.hash);
  used_pages_ += entry.tag != kTagOfZeroes ? 1 : 0;
  used_pages_ -= std::exchange(group->tags[number % kGroupPages], entry.tag) != kTagOfZeroes ? 1 : 0;
  group->hashes[number % kGroupPages] = entry.hash;
  group->digest.reset();
  if (is_listed) return;
  auto& bucket = buckets_[bucket_of(entry.hash)];
  const auto is_free = [&](uint32_t other) {
    const Entry listed = at(other);
    return other == 0 || other == number || listed.tag == kTagOfZeroes ||
           bucket_of(listed.hash) != bucket_of(entry.hash);
  };
  auto* slot = std::ranges::find_if(bucket, is_free);
  (slot != bucket.end() ? *slot : bucket.at(number % bucket.size())) = static_cast<uint32_t>(number);
}

uint64_t MirrorTable::next_used(uint64_t number, uint64_t end) const {
  while (number < std::min(end, pages())) {
    const Group* group = groups_[number / kGroupPages].get();
    if (group != nullptr && group->tags[number % kGroupPages] != kTagOfZeroes) return number;
    number = group != nullptr ? number + 1 : (number / kGroupPages + 1) * kGroupPages;
  }
  return end;
}

std::optional<uint64_t> MirrorTable::number_of(uint64_t hash) const {
  for (const uint32_t number : buckets_[bucket_of(hash)]) {
    if (const Entry entry = at(number); entry.hash == hash && entry.tag != kTagOfZeroes) return number;
  }
  return std::nullopt;
}

std::optional<Digest> MirrorTable::digest_of(size_t group) {
  std::unique_ptr<Group>& entry = groups_[group];
  if (entry && !entry->digest && is_all_zeroes(memory_of(entry->tags))) entry.reset();
  if (entry && !entry->digest) entry->digest = digest(memory_of(entry->tags));
  return entry ? entry->digest : std::nullopt;
}

Digest MirrorTable::root() {
  Bytes all;
  for (uint64_t group = 0; group < groups_.size(); ++group) {
    const std::optional<Digest> leaf = digest_of(group);
    if (!leaf) continue;
    append(all, memory_of(group));
    append(all, *leaf);
  }
  return digest(all);
}

std::vector<uint64_t> MirrorTable::leaves() {
  std::vector<uint64_t> starts(groups_.size());
  for (size_t group = 0; group < starts.size(); ++group) {
    if (const std::optional<Digest> leaf = digest_of(group))
      copy_bytes(ByteView(*leaf).first(sizeof(uint64_t)), writable_memory_of(starts[group]));
  }
  return starts;
}

}  // namespace vmroam
