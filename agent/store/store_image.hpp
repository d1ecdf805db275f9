// The store's state at one position of the log, as a root that names pages. The index and the log each keep one.
#pragma once

#include "agent/store/segment_log.hpp"
#include "agent/store/state.hpp"

namespace vmroam {

namespace stored {
class Root;
}

struct StoreImage {
  uint64_t salt = 0;
  LogPosition position;
  SegmentSizes segments;
  StoreState state;
  // The position that the log's own last image is of. With the records from there on, that image can stand in for the
  // index.
  std::optional<LogPosition> log_image{};
};

using PageIds = std::vector<uint64_t>;

// Writes `image` into `root`. The two functions must store a map's pages, and return their ids.
void encode_root(const StoreImage& image, const std::function<PageIds(const ContentMap&)>& save_content,
                 const std::function<PageIds(const ExtentMap&)>& save_map, stored::Root& root);
// Makes the image that `root` describes. The two functions must load a map from its pages' ids.
StoreImage decode_root(const stored::Root& root, const std::function<ContentMap(const PageIds&)>& load_content,
                       const std::function<ExtentMap(const PageIds&)>& load_map);

}  // namespace vmroam
