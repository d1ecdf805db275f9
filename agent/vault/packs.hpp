// Packs, which hold a vault's blocks: frames that can each be read alone, and then an index of them. Calls block.
//
// An overlay is a pack that is only an index. It has the frames of another pack, its holder, and gives names to data
// that has none there. It stands and falls with its holder: a doom or damage of that is its own too.
#pragma once

#include "agent/vault/objects.hpp"

namespace vmroam::vault {

constexpr uint64_t kFrameBytes = 64 * kKiB;

// The sizes at which a pack is full, and other work is split. Tests make them smaller.
struct PackLimits {
  uint64_t frame_bytes = kFrameBytes;
  uint64_t pack_bytes = 12 * kMiB;
  size_t loose_objects = 32;  // So many small indexes, or small packs, are merged.
};

// Where a pack's frames lie. Its "sectors" count through the data of all frames.
class Pack {
 public:
  struct Frame {
    uint32_t offset = 0, end_offset = 0;
    uint32_t sector = 0, end_sector = 0;

    uint64_t data_bytes() const { return uint64_t{end_sector - sector} * kSectorBytes; }
  };

  Pack() = default;
  Pack(ObjectId its_id, KeyId its_key, uint64_t its_bytes)
      : id(its_id), holder(its_id), key(its_key), size_bytes(its_bytes) {}

  ObjectId id = ObjectId::none;
  ObjectId holder = ObjectId::none;  // This pack has the frames.
  KeyId key = KeyId::none;
  uint64_t size_bytes = 0;

  ObjectName name() const { return {Kind::pack, id}; }
  ObjectName holder_name() const { return {Kind::pack, holder}; }
  bool is_overlay() const { return holder != id; }
  uint32_t frames() const { return runs_.empty() ? 0 : runs_.back().end_frame; }
  uint32_t sectors() const { return runs_.empty() ? 0 : runs_.back().end_sector; }
  Frame frame(uint32_t index) const;
  uint32_t frame_with(uint32_t sector) const;
  // Returns how many frames from `first` on hold about so much data. It is at least one.
  uint32_t frames_for(uint32_t first, uint64_t data_bytes) const;
  void add_frame(uint32_t bytes, uint32_t sectors);

 private:
  // Frames of one size, as those of data that does not compress are.
  struct Run {
    uint32_t end_frame = 0, end_offset = 0, end_sector = 0;
  };

  std::vector<Run> runs_;
};

using PackPtr = std::shared_ptr<const Pack>;

// A pack's index, as it is stored.
struct PackIndex {
  ObjectId pack = ObjectId::none;
  uint64_t pack_bytes = 0;
  std::string bytes;

  // Returns the pack, and its pieces in the order of their data, with zeroes for data that has no name. Throws if it is
  // malformed.
  std::pair<PackPtr, std::vector<Piece>> decode() const;
};

// These convert the contents of an `index` object.
std::string encode_indexes(const std::vector<PackIndex>& indexes);
std::vector<PackIndex> decode_indexes(std::string_view bytes);

// Reads the index at the end of a pack of that size, or returns nothing if the pack has gone. Throws if it is damaged.
std::optional<PackIndex> read_own_index(Objects& objects, ObjectId pack, uint64_t size_bytes);

// Reads `count` frames with one request, and returns the data of each, which is empty if it is damaged. Returns nothing
// if the pack has gone.
std::optional<std::vector<Bytes>> read_frames(Objects& objects, const Pack& pack, uint32_t first, uint32_t count);

}  // namespace vmroam::vault
