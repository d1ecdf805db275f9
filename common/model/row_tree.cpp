#include "common/model/row_tree.hpp"

#include <algorithm>

#include "common/error.hpp"

// A branch's row for a child is the key of the last row below that, and then a date that none there is later than.
namespace vmroam {
namespace {

size_t max_rows(size_t level) { return level == 0 ? 96 : 64; }

void append_rows(const PackedRows& rows, size_t from, size_t to, std::vector<Row>& out) {
  for (; from < to; ++from) out.push_back(rows.row(from));
}

// What two bodies have below them is shared.
void append_children(const NodeBody& body, std::vector<NodePtr>& out) {
  for (const NodePtr& child : body.children) child->share();
  out.insert(out.end(), body.children.begin(), body.children.end());
}

auto child_at(NodeBody& branch, size_t index) { return branch.children.begin() + static_cast<ptrdiff_t>(index); }

}  // namespace

void RowTree::Cursor::enter(const NodePtr& node) {
  Step& step = path_.at(node->level());
  if (step.node == node.get()) return;
  step = {node.get(), node->body(), 0};
  // Only its parent's body has kept the node below alive, and so its address apart.
  if (node->level() != 0) path_[node->level() - 1].node = nullptr;
}

// Returns the node of that level, or the root if that is lower, under which the first row after `key` lies.
const NodePtr& RowTree::Cursor::descend(const Row& key, size_t level) {
  const NodePtr* node = &tree_.root_;
  while ((*node)->level() > level) {
    enter(*node);
    Step& step = path_[(*node)->level()];
    step.index = std::min(step.body->rows.first_after(key, tree_.shape_.key_columns), step.body->rows.size() - 1);
    node = &step.body->children[step.index];
  }
  return *node;
}

void RowTree::Cursor::seek_after(const Row& key) {
  if (!tree_.root_) return;
  enter(descend(key, 0));
  path_[0].index = leaf().first_after(key, tree_.shape_.key_columns);
}

bool RowTree::Cursor::is_in_first_leaf() const {
  return std::all_of(path_.begin() + 1, path_.end(), [](const Step& step) { return step.index == 0; });
}

bool RowTree::Cursor::is_in_last_leaf() const {
  return std::all_of(path_.begin() + 1, path_.end(),
                     [](const Step& step) { return !step.body || step.index + 1 == step.body->rows.size(); });
}

bool RowTree::Cursor::enter_next_leaf() {
  if (is_in_last_leaf()) return false;
  size_t level = 1;
  while (path_[level].index + 1 == path_[level].body->rows.size()) ++level;
  for (++path_[level].index; level > 0; --level) {
    enter(path_[level].body->children[path_[level].index]);
    path_[level - 1].index = 0;
  }
  return true;
}

Row RowTree::summary_of(const NodeBody& body, size_t level) const {
  const size_t date_column = level == 0 ? shape_.columns - 1 : shape_.key_columns;
  uint64_t date = 0;
  for (size_t index = 0; shape_.is_dated && index < body.rows.size(); ++index)
    date = std::max(date, body.rows.row(index)[date_column]);
  Row summary = body.rows.row(body.rows.size() - 1, shape_.key_columns);
  summary[shape_.key_columns] = date;
  return summary;
}

// For a child that has got rows of up to that date.
void RowTree::update(NodeBody& parent, size_t index, const NodeBody& child, uint64_t date) const {
  const Row was = parent.rows.row(index);
  Row summary = child.rows.row(child.rows.size() - 1, shape_.key_columns);
  summary[shape_.key_columns] = std::max(date, was[shape_.key_columns]);
  if (!std::equal(was.begin(), was.begin() + shape_.key_columns + 1, summary.begin()))
    parent.rows.replace(index, index + 1, {&summary, 1});
}

void RowTree::split(NodeBody& parent, size_t index, NodeBody& child, size_t level, size_t changed_at) const {
  // Rows that come in order would leave every node half empty if they split it in the middle.
  const size_t size = child.rows.size();
  const size_t kept = std::clamp(changed_at, size / 2, std::max(size / 2, max_rows(level) * 7 / 8));
  std::vector<Row> rows;
  rows.reserve(size);
  append_rows(child.rows, 0, size, rows);
  const auto upper = std::make_shared<NodeBody>(NodeBody{{child.rows.columns(), std::span(rows).subspan(kept)}});
  child.rows = {child.rows.columns(), std::span(rows).first(kept)};
  if (level != 0) {
    upper->children.assign(child_at(child, kept), child.children.end());
    child.children.resize(kept);
  }
  parent.rows.replace(index, index + 1, std::array{summary_of(child, level), summary_of(*upper, level)});
  parent.children.insert(child_at(parent, index + 1), std::make_shared<TreeNode>(level, upper));
}

// Joins that child and the next.
void RowTree::join(NodeBody& parent, size_t index, size_t level) const {
  std::vector<Row> rows;
  std::vector<NodePtr> children;
  size_t columns = 0;
  for (const size_t part : {index, index + 1}) {
    const BodyPtr body = parent.children[part]->body();
    append_rows(body->rows, 0, body->rows.size(), rows);
    append_children(*body, children);
    columns = body->rows.columns();
  }
  const auto both = std::make_shared<NodeBody>(NodeBody{{columns, rows}, std::move(children)});
  parent.rows.replace(index, index + 2, std::array<Row, 1>{summary_of(*both, level)});
  parent.children[index] = std::make_shared<TreeNode>(level, both);
  parent.children.erase(child_at(parent, index + 1));
  if (rows.size() > max_rows(level)) split(parent, index, *both, level, 0);
}

void RowTree::replace(Cursor& at, size_t from, size_t to, std::span<const Row> rows) {
  if (!root_) {
    root_ = std::make_shared<TreeNode>(0, std::make_shared<NodeBody>(NodeBody{{shape_.columns, rows}}));
    return;
  }
  const size_t height = root_->level();
  for (NodePtr* node = &root_;;) {
    const size_t level = (*node)->level();
    Cursor::Step& step = at.path_[level];
    if ((*node)->is_shared()) {
      BodyPtr copy = std::make_shared<NodeBody>(NodeBody{step.body->rows});
      append_children(*step.body, copy->children);
      *node = std::make_shared<TreeNode>(level, step.body = std::move(copy));
    }
    if (level == 0) break;
    node = &step.body->children[step.index];
  }
  at.path_[0].body->rows.replace(from, to, rows);

  uint64_t date = 0;
  for (const Row& row : rows) date = std::max(date, shape_.is_dated ? row[shape_.columns - 1] : 0);
  bool has_shrunk = rows.size() < to - from;
  size_t changed_at = from + rows.size();
  for (size_t level = 0; level < height; ++level) {
    NodeBody& child = *at.path_[level].body;
    NodeBody& parent = *at.path_[level + 1].body;
    const size_t index = at.path_[level + 1].index;
    const size_t siblings = parent.children.size();
    if (child.rows.size() == 0) {
      parent.rows.replace(index, index + 1, {});
      parent.children.erase(child_at(parent, index));
    } else if (child.rows.size() > max_rows(level)) {
      split(parent, index, child, level, changed_at);
    } else if (has_shrunk && child.rows.size() < max_rows(level) / 4 && siblings > 1) {
      join(parent, std::min(index, siblings - 2), level);
    } else {
      update(parent, index, child, date);
    }
    has_shrunk = parent.children.size() < siblings;
    changed_at = index + 1;
  }

  BodyPtr top = at.path_[height].body;
  if (top->rows.size() > max_rows(height)) {
    const auto above = std::make_shared<NodeBody>(
        NodeBody{{shape_.key_columns + 1U, std::array<Row, 1>{summary_of(*top, height)}}, {root_}});
    split(*above, 0, *top, height, changed_at);
    root_ = std::make_shared<TreeNode>(height + 1, above);
  } else if (top->rows.size() == 0) {
    root_.reset();
  } else if (top->children.size() == 1) {
    root_ = top->children.front();
  }
}

bool RowTree::walk(const NodePtr& node, const Row& key, const Skips& skips, const VisitLeaf& visit) const {
  const BodyPtr body = node->body();
  const size_t first = body->rows.first_after(key, shape_.key_columns);
  if (node->level() == 0) return first == body->rows.size() || visit(body->rows, first);
  for (size_t index = first; index < body->rows.size(); ++index) {
    const NodePtr& child = body->children[index];
    if (!skips(child, body->rows.row(index)) && !walk(child, key, skips, visit)) return false;
  }
  return true;
}

void RowTree::visit_newer(uint64_t date, const Row& key, const VisitLeaf& visit) const {
  const Skips is_old = [&](const NodePtr&, const Row& summary) { return summary[shape_.key_columns] <= date; };
  if (root_) walk(NodePtr(root_), key, is_old, visit);
}

void RowTree::visit_unshared(const RowTree& other, const Row& key, const VisitLeaf& visit) const {
  if (!root_ || root_ == other.root_) return;
  Cursor theirs(other);
  const Skips is_shared = [&](const NodePtr& node, Row last) {
    --last[shape_.key_columns - 1];
    return other.root_ && theirs.descend(last, node->level()) == node;
  };
  const BodyPtr top = root_->body();
  if (!is_shared(root_, top->rows.row(top->rows.size() - 1))) walk(root_, key, is_shared, visit);
}

uint64_t RowTree::newest() const { return root_ ? summary_of(*root_->body(), root_->level())[shape_.key_columns] : 0; }

Row RowTree::any_row(uint64_t choice) const {
  BodyPtr body = root_->body();
  while (!body->children.empty()) {
    const size_t size = body->children.size();
    body = body->children[choice % size]->body();
    choice /= size;
  }
  return body->rows.row(choice % body->rows.size());
}

}  // namespace vmroam
