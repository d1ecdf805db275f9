// A mirror: one guest's memory as this machine last saw it, page for page, in a sparse file. Machines keep theirs
// alike, so that only what has changed need cross.
//
// The file is never synced and never trusted. Its table is made by reading it, and each page that is read again is
// checked against that. It holds the guest's secrets, and lies beside its disk.
//
// One thread at a time may use it. is_empty(), is_loaded() and find() are safe on any other.
#pragma once

#include <sys/uio.h>

#include <functional>
#include <string>

#include "agent/memory/mirror_table.hpp"
#include "agent/memory/stream_parser.hpp"
#include "common/error.hpp"
#include "common/os/descriptor.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// The errno of an Error that says that a mirror is of no use this time, and a move may well work without it.
constexpr int kMirrorFailed = ESTALE;
[[noreturn]] void fail_mirror(const std::string& cause);

class Mirror {
 public:
  // Opens or creates the file. One that we cannot read, or that a newer vmroam wrote, counts as empty.
  explicit Mirror(std::string path);

  // Returns how many pages it has room for.
  uint64_t pages() const { return header_.pages; }
  const TagKey& key() const { return header_.key; }
  // Gives it room for `pages`, and a key if there is one. Another size empties it, and either change unloads it.
  void shape(uint64_t pages, const std::optional<TagKey>& key);
  // Returns the space that it takes on the disk.
  uint64_t stored_bytes() const;
  // Returns whether no page has ever been stored.
  bool is_empty() const;

  bool is_loaded() const;
  // Reads the file to make the table, unless that is there. `between` is called often, and may throw.
  void load(const std::function<void()>& between = [] {});
  void unload();
  // Fills `page` with one that has this XXH3, or returns false. The caller must prove that it is the page that it
  // wants.
  bool find(uint64_t hash, ByteSpan page) const;

  // All that follows needs it to be loaded. In each, an empty page stands for zeroes.

  PageTag tag_of(ByteView page) const { return tag_of_page(header_.key, page); }
  PageTag tag_at(uint64_t number) const { return table().at(number).tag; }
  uint64_t hash_at(uint64_t number) const { return table().at(number).hash; }
  uint64_t used_pages() const { return table().used_pages(); }
  uint64_t next_used(uint64_t number, uint64_t end) const { return table().next_used(number, end); }
  std::optional<uint64_t> number_of(uint64_t hash) const { return table().number_of(hash); }
  Digest root();
  std::vector<uint64_t> leaves();

  // These read pages, the second those from `first` on. A page that is not what its tag says unloads the mirror, and
  // throws kMirrorFailed.
  void read(uint64_t number, ByteSpan page);
  void read(uint64_t first, std::span<const iovec> pages);
  // Stores a page that has this tag, and returns whether that changed it. A failure has the same effects.
  bool write(uint64_t number, ByteView page, const PageTag& tag);
  bool write(uint64_t number, ByteView page) { return write(number, page, tag_of(page)); }

 private:
  struct Header {
    uint64_t version = 0;
    uint64_t pages = 0;
    TagKey key{};
  };

  // The thread that changes the table needs no lock to read it.
  const MirrorTable& table() const NO_THREAD_SAFETY_ANALYSIS { return table_; }
  [[noreturn]] void give_up(const std::string& cause);

  const std::string path_;
  const Descriptor file_;
  Header header_;
  mutable Mutex mutex_;
  MirrorTable table_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
