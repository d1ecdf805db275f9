// An image of the store in SQLite, so that a restart replays only what came after. A save writes only what has changed.
// One thread at a time uses it.
#pragma once

#include "agent/store/store_image.hpp"
#include "common/db/page_table.hpp"

namespace vmroam {

class Index {
 public:
  Index(FileSystem& files, const std::string& directory) : files_(files), path_(directory + "/index.db") {}

  // Returns the last image saved, or nothing if there is none. Throws if it is damaged. Call it once, before any save.
  std::optional<StoreImage> load(Salvage salvage);
  // Replaces the image, atomically and durably. The log must be durable up to the image's position.
  void save(const StoreImage& image);
  // Reads the file again, and throws if it is damaged.
  void check();
  // Renames the file, so that the next save writes all of a new one.
  void put_aside();
  const std::string& path() const { return path_; }

 private:
  struct Tables {
    Tables(FileSystem& files, const std::string& path, Salvage salvage);

    Database database;
    PageTable<ContentMap> content_pages{database, "content_pages"};
    PageTable<ExtentMap> map_pages{database, "map_pages"};
  };

  bool read_root(stored::Root& root);

  FileSystem& files_;
  const std::string path_;
  std::optional<Tables> tables_;
};

}  // namespace vmroam
