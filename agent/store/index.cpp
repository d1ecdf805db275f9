#include "agent/store/index.hpp"

#include "agent/store/stored.pb.h"
#include "common/log.hpp"

namespace vmroam {
namespace {

// So much is read at each start, or half the cache if that is less. That is all of a small index, which can then be
// made again from memory.
constexpr uint64_t kReadAheadBytes = 8 * kMiB;
// The cache has room for the maps that are in use, by the entries of the largest. Those of old snapshots stay on disk.
constexpr uint64_t kCacheBytesPerEntry = 64;
constexpr uint64_t kLeastCacheBytes = 4 * kMiB;

struct TreeSaver final : MapSaver {
  void save(const ContentMap& map, stored::Tree& out) override { add(map.tree(), map.totals(), out); }
  void save(const ExtentMap& map, stored::Tree& out) override { add(map.tree(), map.totals(), out); }

  void add(const RowTree& tree, const MapTotals& totals, stored::Tree& out) {
    const NodePtr& root = roots.emplace_back(tree.shared_root());
    out.set_level(root ? static_cast<uint32_t>(root->level()) : 0);
    out.set_entries(totals.entries);
    out.set_sectors(totals.sectors);
    out.set_data_sectors(totals.data_sectors);
    trees.push_back(&out);
    largest = std::max<uint64_t>(largest, totals.entries);
  }

  std::vector<NodePtr> roots;
  std::vector<stored::Tree*> trees;
  uint64_t largest = 0;
};

struct TreeLoader final : MapLoader {
  explicit TreeLoader(TreePages& all) : pages(all) {}

  ContentMap content(const stored::Tree& tree) override { return load<ContentMap>(tree); }
  ExtentMap extents(const stored::Tree& tree) override { return load<ExtentMap>(tree); }

  template <class Map>
  Map load(const stored::Tree& tree) {
    if (tree.page() == 0) return {};
    largest = std::max(largest, tree.entries());
    return {roots.emplace_back(pages.node(tree.page(), tree.level())),
            {tree.entries(), tree.sectors(), tree.data_sectors()}};
  }

  TreePages& pages;
  std::vector<NodePtr> roots;
  uint64_t largest = 0;
};

}  // namespace

void Index::open(Salvage salvage) {
  auto file = std::make_shared<IndexFile>(files_, path_, salvage, [this](const Error& error) { give_up(error); });
  pages_ = std::make_shared<TreePages>(file, file->last_page(), cache_bytes_);
  file_ = std::move(file);
  kept_pages_ = kept_through_ = kept_entries_ = 0;
}

void Index::close() {
  if (file_) file_->close();
  file_.reset();
  saved_roots_.clear();
}

void Index::size_cache(uint64_t largest_map) {
  pages_->limit_cache(std::min(cache_bytes_, std::max(kLeastCacheBytes, largest_map * kCacheBytesPerEntry)));
}

void Index::give_up(const Error& damage) {
  has_given_up_ = true;
  const Outcome unmarked = attempt([&] { files_.open(suspect_path(), FileSystem::IfMissing::create); });
  if (!restart_) return;
  log::warning("{}. {}", damage.what(),
               unmarked ? "The agent cannot go on. Check the disk, then run 'vmctl repair'."
                        : "The agent starts again, to make the index from the log.");
  if (unmarked) std::_Exit(static_cast<int>(Failure::failed));
  restart_();
}

std::optional<StoreImage> Index::load(Salvage salvage) {
  open(salvage);
  stored::Root root;
  if (!file_->read_root(root)) return std::nullopt;
  if (!root.has_content()) {
    NumberedMaps maps = file_->read_old_maps(root);
    is_old_ = true;
    return decode_root(root, maps);
  }
  TreeLoader loader(*pages_);
  StoreImage image = decode_root(root, loader);
  saved_roots_ = std::move(loader.roots);
  size_cache(loader.largest);
  kept_pages_ = root.kept_pages();
  kept_through_ = root.kept_through();
  kept_entries_ = root.kept_entries();
  if (salvage == Salvage::yes || std::ranges::count(files_.list(directory_), "index.suspect") != 0) {
    file_->check_structure();
    file_->check_pages(pages_->pages_in_use());
    files_.remove(suspect_path());
  }
  pages_->read_ahead(kReadAheadBytes);
  return image;
}

void Index::save(const StoreImage& image) {
  if (!file_) open(Salvage::no);
  TreeSaver saver;
  stored::Root root;
  encode_root(image, saver, root);
  size_cache(saver.largest);
  const std::vector<uint64_t> pages = pages_->save(saver.roots);
  for (size_t index = 0; index < pages.size(); ++index) saver.trees[index]->set_page(pages[index]);
  root.set_kept_pages(kept_pages_);
  root.set_kept_through(kept_through_);
  root.set_kept_entries(kept_entries_);
  // If this fails, either root may be the one that lasts.
  saved_roots_.insert(saved_roots_.end(), saver.roots.begin(), saver.roots.end());
  file_->write_root(root);
  saved_roots_ = std::move(saver.roots);
  entries_ = image.state.content.size();
  is_old_ = false;
}

// It reads the whole table, and writes most of the file's pages that it removes anything from. So it waits until the
// table has doubled.
void Index::collect(bool must) {
  if (!file_) return;
  const uint64_t last = pages_->last_page();
  if (!must && last < kept_through_ + kept_pages_ && entries_ >= kept_entries_ / 2) return;
  const PageSet used = pages_->pages_in_use();
  file_->keep_only(used);
  kept_pages_ = used.size();
  kept_through_ = last;
  kept_entries_ = entries_;
}

void Index::check() {
  if (!file_) return;
  // In a large one that would keep a guest's reads waiting.
  if (pages_->is_all_in_memory()) file_->check_structure();
  file_->check_pages(pages_->pages_in_use());
}

void Index::put_aside() {
  close();
  Database::put_aside(files_, path_);
  files_.remove(suspect_path());
  has_given_up_ = false;
}

void Index::replace() {
  if (pages_) pages_->read_all();
  put_aside();
}

}  // namespace vmroam
