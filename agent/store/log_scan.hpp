// Reads the log's records from its files, also those that lie behind damage.
#pragma once

#include "agent/store/segment_log.hpp"

namespace vmroam {

struct FoundRecord {
  LogPosition position;
  RecordHeader header;
  bool intact = false;
  bool corrected = false;  // a bit of it is flipped in the file
  Bytes data{};            // unless that is blocks

  LogPosition end() const { return position + header.record_bytes(); }
  Location location() const { return {position + sizeof header, 0, static_cast<uint32_t>(header.range.sectors())}; }
  // True if it is the next after a log that ends there.
  bool follows(LogPosition last) const;
};

// The numbers of the segment files in `directory`, in order.
std::vector<uint32_t> list_segments(FileSystem& files, const std::string& directory);

// Appends the records of one segment, from `from` on, which must be where one begins.
void scan_segment(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition from,
                  std::vector<FoundRecord>& found);
// The same through all later segments.
std::vector<FoundRecord> scan_log(FileSystem& files, const std::string& directory, const RecordCodec& codec,
                                  LogPosition from);

}  // namespace vmroam
