// An image of the store in SQLite, so that a restart replays only what came after. A save writes only what has changed.
// One thread at a time uses it.
//
// The maps that it has loaded or saved keep only part of themselves in memory, and read the rest from it on any thread.
// Such a read may come in the middle of a change, so if it fails the store cannot go on. The index is then marked as
// suspect, and the next load reads all of it.
#pragma once

#include "agent/store/index_file.hpp"
#include "common/os/loop.hpp"

namespace vmroam {

class Index {
 public:
  // The maps' pages take about `cache_bytes` of memory at most, and less where the maps are small.
  Index(FileSystem& files, const std::string& directory, uint64_t cache_bytes)
      : files_(files), directory_(directory), path_(directory + "/index.db"), cache_bytes_(cache_bytes) {}
  ~Index() { close(); }

  // Returns the last image saved, or nothing if there is none. Throws if it is damaged, which in a large one it may not
  // notice yet. Call it once, before any save.
  std::optional<StoreImage> load(Salvage salvage);
  // Replaces the image, atomically and durably. The log must be durable up to the image's position.
  void save(const StoreImage& image);
  // Removes the pages that no map uses, if enough have been written to make that worth it, or if it `must`.
  void collect(bool must);
  // Reads the file again, and throws if it is damaged.
  void check();
  // Renames the file, so that the next save writes all of a new one. No map of it may be used again.
  void put_aside();
  // Does the same, once the maps have read all their pages into memory. If they cannot, it gives up.
  void replace();
  // Returns whether the file has the maps as an earlier release stored them. The next save writes all of them anew.
  bool is_old() const { return is_old_; }

  // Sets what is called on giving up, once the index is marked. It should begin the process anew.
  void on_giving_up(Task restart) { restart_ = std::move(restart); }
  bool has_given_up() const { return has_given_up_; }
  const std::string& path() const { return path_; }

 private:
  void open(Salvage salvage);
  void close();
  void size_cache(uint64_t largest_map);
  void give_up(const Error& damage);
  std::string suspect_path() const { return directory_ + "/index.suspect"; }

  FileSystem& files_;
  const std::string directory_, path_;
  const uint64_t cache_bytes_;
  std::shared_ptr<IndexFile> file_;
  std::shared_ptr<TreePages> pages_;
  std::vector<NodePtr> saved_roots_;  // Holding on to them is what keeps the pages of the durable image.
  // As of the last collection: the pages in use, the id of the last, and the entries of the content map.
  uint64_t kept_pages_ = 0, kept_through_ = 0, kept_entries_ = 0;
  uint64_t entries_ = 0;
  bool is_old_ = false;
  Task restart_;
  std::atomic<bool> has_given_up_ = false;
};

}  // namespace vmroam
