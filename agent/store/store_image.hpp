// The store's state at one position of the log, as a root that names maps. The index and the log each keep one.
#pragma once

#include "agent/store/segment_log.hpp"
#include "agent/store/state.hpp"

namespace vmroam {

namespace stored {
class Root;
class Tree;
}  // namespace stored

// How far the housekeeping has got, so that it need look only at what has changed since. Without it, it looks at all.
struct Tidiness {
  // Whatever the store still has of this content is used by one of these maps.
  ContentMap swept_content;
  std::vector<ExtentMap> swept_maps;
  // What each VM wrote before this sequence is in order.
  std::map<VmId, uint64_t> ordered_before;
};

struct StoreImage {
  uint64_t salt = 0;
  LogPosition position;
  SegmentSizes segments;
  StoreState state;
  // The position that the log's own last image is of. With the records from there on, that image can stand in for the
  // index.
  std::optional<LogPosition> log_image{};
  Tidiness tidiness{};
};

// Stores maps, and says in a Tree how to find each.
struct MapSaver {
  virtual ~MapSaver() = default;
  virtual void save(const ContentMap& map, stored::Tree& out) = 0;
  virtual void save(const ExtentMap& map, stored::Tree& out) = 0;
};

struct MapLoader {
  virtual ~MapLoader() = default;
  virtual ContentMap content(const stored::Tree& tree) = 0;
  virtual ExtentMap extents(const stored::Tree& tree) = 0;
};

// Has maps in memory. A Tree's page is an index into them.
struct NumberedMaps final : MapLoader {
  ContentMap content(const stored::Tree& tree) override;
  ExtentMap extents(const stored::Tree& tree) override;

  std::vector<ContentMap> contents;
  std::vector<ExtentMap> maps;
};

// Writes `image` into `root`. Each VM's maps are saved from the oldest to the newest.
void encode_root(const StoreImage& image, MapSaver& saver, stored::Root& root);
// Makes the image that `root` describes.
StoreImage decode_root(const stored::Root& root, MapLoader& loader);

}  // namespace vmroam
