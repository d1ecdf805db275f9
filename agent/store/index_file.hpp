// The file index.db: a root, and the pages of the maps that it names, each with a checksum. Safe on any thread.
#pragma once

#include <optional>

#include "agent/store/store_image.hpp"
#include "common/db/database.hpp"
#include "common/model/tree_pages.hpp"

namespace vmroam {

class IndexFile final : public TreePages::File {
 public:
  // Opens or creates it. `on_unreadable` is called before read() throws.
  IndexFile(FileSystem& files, const std::string& path, Salvage salvage,
            std::function<void(const Error&)> on_unreadable);
  // Closes it, for it may have readers for longer than there is a store.
  void close();

  Bytes read(uint64_t id) override;
  // The pages become durable with the next root.
  void write(const std::vector<TreePages::Page>& pages) override;
  uint64_t last_page();
  // Removes the pages that are not in `used`, a few at a time.
  void keep_only(const PageSet& used);

  // Returns false if there is none.
  bool read_root(stored::Root& root);
  // Replaces the root, atomically and durably.
  void write_root(const stored::Root& root);
  // Reads the maps of a root that an earlier release wrote, and makes that root name them by their numbers.
  NumberedMaps read_old_maps(stored::Root& root);

  // These read the file again, and throw if it is damaged. Readers wait for all of the first, and for little of the
  // second.
  void check_structure();
  void check_pages(const PageSet& used);

 private:
  Database& database() REQUIRES(mutex_);
  // Calls `visit` in a turn of the lock for each batch of the pages' ids.
  void visit_pages(const std::function<void(const std::vector<uint64_t>&)>& visit) EXCLUDES(mutex_);
  Bytes read_page(uint64_t id) REQUIRES(mutex_);

  const std::string path_;
  Mutex mutex_;
  std::optional<Database> database_ GUARDED_BY(mutex_);
  std::function<void(const Error&)> on_unreadable_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
