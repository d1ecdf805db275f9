// The store's state at one position of the log, in SQLite, so that a restart replays only what came after.
#pragma once

#include "agent/store/segment_log.hpp"
#include "agent/store/state.hpp"
#include "common/db/page_table.hpp"

namespace vmroam {

struct IndexImage {
  uint64_t salt = 0;
  LogPosition position;
  SegmentSizes segments;
  StoreState state;
};

class Index {
 public:
  Index(FileSystem& files, const std::string& path);

  // Nothing if none was ever saved.
  std::optional<IndexImage> load();
  // Atomic and durable. The log must be durable up to the image's position.
  void save(const IndexImage& image);

 private:
  Database database_;
  PageTable<ContentMap> content_pages_;
  PageTable<ExtentMap> map_pages_;
};

}  // namespace vmroam
