// Reads the log's records from its files, also those that lie behind damage.
#pragma once

#include "agent/store/segment_log.hpp"

namespace vmroam {

// A record whose header could be read.
struct FoundRecord {
  LogPosition position;
  RecordHeader header;
  bool intact = false;     // Its payload passes its checksums, at least after correction.
  bool corrected = false;  // A bit of it is flipped in the file.
  Bytes data{};            // It is empty for a record of blocks.

  LogPosition end() const { return position + header.record_bytes(); }
  Location location() const { return Location::of(header, position); }
  // Returns whether it is the next record after a log that ends at `last`.
  bool follows(LogPosition last) const;
};

// Returns the numbers of the segment files in `directory`, in order.
std::vector<uint32_t> list_segments(FileSystem& files, const std::string& directory);

// Appends the records of one segment, from `from` on, which must be where one begins.
void scan_segment(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition from,
                  std::vector<FoundRecord>& found);
// Returns the records from `from` on, through all later segments.
std::vector<FoundRecord> scan_log(FileSystem& files, const std::string& directory, const RecordCodec& codec,
                                  LogPosition from);

}  // namespace vmroam
