// What a mirror holds: the tag and the XXH3 of each page, and a tree of digests over the tags. It costs memory only
// for the parts of a guest that are in use. It has no lock.
#pragma once

#include <memory>
#include <optional>

#include "agent/memory/page_tag.hpp"
#include "common/hash.hpp"

namespace vmroam {

// The pages under one leaf of the tree.
constexpr uint64_t kGroupPages = 64;

class MirrorTable {
 public:
  struct Entry {
    PageTag tag = kTagOfZeroes;
    uint64_t hash = 0;
  };

  // All pages are zeroes at first. `pages` must be a multiple of kGroupPages.
  explicit MirrorTable(uint64_t pages = 0);

  uint64_t pages() const { return groups_.size() * kGroupPages; }
  // Returns how many are not all zeroes.
  uint64_t used_pages() const { return used_pages_; }
  Entry at(uint64_t number) const;
  void set(uint64_t number, const Entry& entry);
  // Returns the first page from `number` on that is not all zeroes, or `end` if there is none before that.
  uint64_t next_used(uint64_t number, uint64_t end) const;
  // Returns a page that has this XXH3, as a rule the one that has had it longest. It may miss one.
  std::optional<uint64_t> number_of(uint64_t hash) const;

  // Returns the BLAKE2b that stands for all pages.
  Digest root();
  // Returns the start of each group's digest, which is enough to tell where two tables differ.
  std::vector<uint64_t> leaves();

 private:
  struct Group {
    std::array<PageTag, kGroupPages> tags{};
    std::array<uint64_t, kGroupPages> hashes{};
    std::optional<Digest> digest;
  };

  // Returns nothing for a group of zeroes.
  std::optional<Digest> digest_of(size_t group);
  size_t bucket_of(uint64_t hash) const;

  uint64_t used_pages_ = 0;
  std::vector<std::unique_ptr<Group>> groups_;
  std::vector<std::array<uint32_t, 4>> buckets_;  // They hold pages' numbers, and are not told when a page changes.
};

}  // namespace vmroam
