// Gives the nodes of trees a page each in some file, and keeps only those in memory that have lately been used.
//
// A page is written once, and its id is not used again while any node could name it. There is at most one node for a
// page, so trees that shared a node when they were saved share it when they are read.
//
// One thread at a time may save and look for pages in use. Trees may be read and changed on any thread meanwhile.
#pragma once

#include <bitset>
#include <deque>
#include <functional>
#include <unordered_map>

#include "common/model/tree_node.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// A set of pages' ids, which is small if they lie close together.
class PageSet {
 public:
  // Returns whether it is new.
  bool insert(uint64_t page);
  bool contains(uint64_t page) const;
  uint64_t size() const { return size_; }

 private:
  static constexpr size_t kRun = 512;

  std::unordered_map<uint64_t, std::bitset<kRun>> runs_;
  uint64_t size_ = 0;
};

class TreePages : public std::enable_shared_from_this<TreePages> {
 public:
  struct Page {
    uint64_t id = 0;
    Bytes bytes;
  };

  // Where the pages are. Failures throw.
  struct File {
    virtual ~File() = default;
    // It is called on any thread, and perhaps under its locks.
    virtual Bytes read(uint64_t id) = 0;
    // Writes all of these or none.
    virtual void write(const std::vector<Page>& pages) = 0;
  };

  // New pages get ids above `last_id`. Nodes that have a page take about `cache_bytes` of memory at most.
  TreePages(std::shared_ptr<File> file, uint64_t last_id, uint64_t cache_bytes)
      : file_(std::move(file)), last_id_(last_id), cache_bytes_(cache_bytes) {}

  // Changes `cache_bytes`. What is too much goes once the next page is read or written.
  void limit_cache(uint64_t bytes) EXCLUDES(mutex_);

  // Returns the node of a page, without reading that.
  NodePtr node(uint64_t page, size_t level) EXCLUDES(mutex_);
  // Gives a page to each of these nodes, and to all below them, that has none here. Returns the pages of `roots`, with
  // 0 for a null. The nodes must be shared.
  std::vector<uint64_t> save(const std::vector<NodePtr>& roots);
  uint64_t last_page() const { return last_id_; }
  // Returns the pages that any node in this process has, or leads to.
  PageSet pages_in_use();

  // Reads the pages below the nodes that there are, until it has them all or they take `max_bytes`.
  void read_ahead(uint64_t max_bytes);
  // Reads them all, and drops none from now on, so that the nodes can do without the file.
  void read_all();
  bool is_all_in_memory();

 private:
  friend class TreeNode;
  struct Batch;

  // A node whose body may be dropped, with what that takes.
  struct Cached {
    std::weak_ptr<TreeNode> node;
    size_t bytes = 0;
  };

  BodyPtr load(uint64_t page) EXCLUDES(mutex_);
  void forget(uint64_t page) EXCLUDES(mutex_);
  void keep(const NodePtr& node, const NodeBody& body) EXCLUDES(mutex_);
  std::vector<NodePtr> nodes() EXCLUDES(mutex_);
  uint64_t add(const NodePtr& node, Batch& batch);
  void write(Batch& batch);
  void mark(uint64_t page, size_t level, PageSet& used);

  const std::shared_ptr<File> file_;
  uint64_t last_id_;

  // No node or body may end while it is held, since a node that ends takes it.
  Mutex mutex_;
  struct Known {
    std::weak_ptr<TreeNode> node;
    size_t level = 0;
  };
  std::unordered_map<uint64_t, Known> known_ GUARDED_BY(mutex_);
  std::deque<Cached> cached_ GUARDED_BY(mutex_);  // The first is the next to go, unless it has been used.
  uint64_t cached_bytes_ GUARDED_BY(mutex_) = 0;
  uint64_t cache_bytes_ GUARDED_BY(mutex_);
  size_t kept_since_purge_ GUARDED_BY(mutex_) = 0;
};

}  // namespace vmroam
