// An image of the store in its own log, which is what makes the log enough to rebuild the index from.
//
// Compaction removes the records that made the maps. So before it removes a segment that was written since the last
// image, it appends a new one. An image is a series of `image` records, each a stored::ImagePart under zstd. In their
// headers `range.start` is the position that the image is of, `range.end` the part's size when unpacked, and
// `version.sequence` its number. The last has `version.writer.epoch` 2. Each checkpoint's map is there as its
// difference from the one before.
#pragma once

#include "agent/store/store_image.hpp"

namespace vmroam {

// Encodes `image` as records, and calls `append` with each one's header and data.
void write_log_image(StoreImage image, const std::function<void(const RecordHeader&, ByteView)>& append);

// If this is the last record of an image, returns the position that the image is of.
std::optional<LogPosition> completed_image(const RecordHeader& header);

// Reads the newest image that is whole, if any, from the segments alone.
std::optional<StoreImage> read_log_image(FileSystem& files, const std::string& directory);

}  // namespace vmroam
