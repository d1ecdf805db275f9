// Finds the store's state after a stop of any kind: an image, from the index or else from the log, and the records
// that follow it.
//
// A bad record is either a torn write, and then the log ends there, or damage. Later records tell them apart: each says
// how much of the log was durable when it was written. One flipped bit in a header or a change is put right. Damaged
// block data is replayed all the same, so that it is missed where dropping it would give older data. Any other damage
// is a hole. Behind a hole, what names itself is still taken: fetched data, and pins. Writes are not, since they would
// make a disk that never was.
#pragma once

#include "agent/store/index.hpp"
#include "agent/store/log_scan.hpp"

namespace vmroam {

// What recovery has found.
struct RecoveredStore {
  std::unique_ptr<Index> index;
  StoreImage image;               // It has the log replayed on it.
  LogPosition indexed;            // The index stands at this position.
  std::vector<Piece> unreadable;  // This data may be damaged or cut off, and must be checked.
  // Where a hole has taken this machine's own writes: the heads that were open at it, and the writes behind it.
  std::map<VmId, Checkpoint> broken_heads;
  std::vector<FoundRecord> writes_behind_hole;
  bool has_lost_writes = false;
  Findings findings;
};

// The folder, below the store's, that gets a copy of a segment whose hole took writes.
constexpr const char* kAsideFolder = "/damaged";

// Recovers the store in `directory`, or begins one from `fresh` if there is none. It cuts off a torn end, and makes
// that durable. It throws, with nothing changed, if a hole may have taken this machine's own writes, unless it is to
// `salvage`. It does so again until an index has been saved.
RecoveredStore recover_store(FileSystem& files, const std::string& directory, const StoreImage& fresh, Salvage salvage,
                             uint64_t map_cache_bytes);

// Returns whether the log would replay from `from` up to `end`, with no bit to correct.
bool log_is_sound(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition from,
                  LogPosition end);

}  // namespace vmroam
