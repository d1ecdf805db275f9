// Finds the end of the log after a stop of any kind.
//
// A bad record is either a torn write, and then the log ends there, or rot. Later records tell them apart: each says
// how much of the log was durable when it was written. Rotten block data is replayed all the same, so that reading it
// fails where dropping it would give older data. Rot in anything else leaves us not knowing what was written, and
// throws.
#pragma once

#include <functional>

#include "agent/store/segment_log.hpp"

namespace vmroam {

// The data is given for changes only.
using Replay = std::function<void(const RecordHeader&, const Location&, ByteView data)>;

// Replays the records from `start` on, cuts off what follows them, removes segments that neither they nor `indexed`
// name, and makes all that durable. Returns the segments that remain.
SegmentSizes recover_log(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition start,
                         SegmentSizes indexed, const Replay& replay);

// The numbers of the segment files in `directory`, in order.
std::vector<uint32_t> list_segments(FileSystem& files, const std::string& directory);

}  // namespace vmroam
