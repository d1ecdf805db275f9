// Sorted rows of numbers in a B+ tree, whose copies share their nodes.
//
// Copying a tree marks its root as shared, and whoever wants to change a shared node takes a private copy first. So a
// copy costs nothing, can be read on any thread, and two related trees are compared by skipping the nodes that they
// have in common. Once TreePages has saved a tree, using it may read from the disk. A tree itself has no lock.
#pragma once

#include <functional>

#include "common/model/tree_node.hpp"

namespace vmroam {

struct TreeShape {
  uint8_t columns = 0;
  uint8_t key_columns = 0;  // Rows sort by so many of the first. The last of those is never 0.
  bool is_dated = false;    // The last column is a date, by which newer rows can be found.
};

class RowTree {
 public:
  // Gets a leaf, and the index of its first row that matters. Returns false to stop.
  using VisitLeaf = std::function<bool(const PackedRows&, size_t first)>;

  // A place in a tree. It is valid until the tree changes.
  class Cursor {
   public:
    explicit Cursor(const RowTree& tree) : tree_(tree) {}

    // Goes to the first row that sorts after `key`, or behind the last row of the last leaf.
    void seek_after(const Row& key);
    // Returns whether there is a row here, after going from the end of a leaf to the start of the next.
    bool has_row() { return path_[0].body && (index() < leaf().size() || enter_next_leaf()); }
    void step() { ++path_[0].index; }

    // These two need a tree that is not empty.
    const PackedRows& leaf() const { return path_[0].body->rows; }
    size_t index() const { return path_[0].index; }
    bool is_in_first_leaf() const;
    bool is_in_last_leaf() const;

   private:
    friend class RowTree;

    struct Step {
      const TreeNode* node = nullptr;
      BodyPtr body;
      size_t index = 0;
    };

    const NodePtr& descend(const Row& key, size_t level);
    void enter(const NodePtr& node);
    bool enter_next_leaf();

    const RowTree& tree_;
    std::array<Step, 8> path_;  // It goes by level.
  };

  explicit RowTree(TreeShape shape) : shape_(shape) {}
  // Makes a tree that has been saved.
  RowTree(TreeShape shape, NodePtr root) : root_(std::move(root)), shape_(shape) {}
  RowTree(const RowTree& other) : root_(other.shared_root()), shape_(other.shape_) {}
  RowTree(RowTree&&) noexcept = default;
  RowTree& operator=(RowTree other) noexcept {
    root_.swap(other.root_);
    return *this;
  }
  ~RowTree() = default;

  // Returns the root, or null if there are no rows, and marks it as shared.
  const NodePtr& shared_root() const {
    if (root_) root_->share();
    return root_;
  }

  // Puts `rows` in the place of those from `from` up to `to` in the cursor's leaf. They must sort there, and be few.
  void replace(Cursor& at, size_t from, size_t to, std::span<const Row> rows);

  // Visits, from the first row after `key` on, at least the leaves that have a row dated later than `date`.
  void visit_newer(uint64_t date, const Row& key, const VisitLeaf& visit) const;
  // Visits, from the first row after `key` on, exactly the leaves that `other` does not share.
  void visit_unshared(const RowTree& other, const Row& key, const VisitLeaf& visit) const;
  // Returns a date that no row's is later than.
  uint64_t newest() const;
  // Returns the row that `choice` picks. There must be one.
  Row any_row(uint64_t choice) const;

 private:
  // Gets a child and its row in the branch.
  using Skips = std::function<bool(const NodePtr&, const Row&)>;

  bool walk(const NodePtr& node, const Row& key, const Skips& skips, const VisitLeaf& visit) const;
  Row summary_of(const NodeBody& body, size_t level) const;
  void update(NodeBody& parent, size_t index, const NodeBody& child, uint64_t date) const;
  void split(NodeBody& parent, size_t index, NodeBody& child, size_t level, size_t changed_at) const;
  void join(NodeBody& parent, size_t index, size_t level) const;

  NodePtr root_;
  TreeShape shape_;
};

}  // namespace vmroam
