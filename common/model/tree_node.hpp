// A node of a RowTree. It has a body in memory, or a page on disk, or both. Safe on any thread.
#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "common/model/packed_rows.hpp"

namespace vmroam {

class TreeNode;
class TreePages;
using NodePtr = std::shared_ptr<TreeNode>;

// A leaf has only rows. A branch has a row for each child.
struct NodeBody {
  PackedRows rows;
  std::vector<NodePtr> children{};
};
using BodyPtr = std::shared_ptr<NodeBody>;

class TreeNode {
 public:
  // Leaves are of level 0. Only TreePages makes a node with no body.
  TreeNode(size_t level, BodyPtr body) : body_(std::move(body)), level_(static_cast<uint8_t>(level)) {}
  ~TreeNode();

  size_t level() const { return level_; }
  // Returns its body, which it reads from its page if it must.
  BodyPtr body();

  // A shared node never changes again, and nor does any below it.
  bool is_shared() const { return is_shared_.load(std::memory_order_relaxed); }
  void share() { is_shared_.store(true, std::memory_order_relaxed); }

 private:
  friend class TreePages;

  // There are millions of nodes, and each is held for a few instructions at a time. So its lock is one byte.
  void lock();
  void unlock() { is_locked_.store(false, std::memory_order_release); }

  // The lock guards these four.
  BodyPtr body_;
  std::shared_ptr<TreePages> home_;
  uint64_t page_ = 0;
  bool was_used_ = false;

  const uint8_t level_;
  std::atomic<bool> is_shared_ = false;
  std::atomic<bool> is_locked_ = false;
};

}  // namespace vmroam
