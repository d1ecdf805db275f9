#include "common/model/tree_pages.hpp"

#include <algorithm>

namespace vmroam {
namespace {

// A reader of a cold page may have to wait for one batch.
constexpr size_t kBatchBytes = 512 * kKiB;
// What the heap gives a body besides its rows, and a node with its place in `known_`.
constexpr size_t kBodyOverheadBytes = 160;
constexpr size_t kNodeBytes = 170;

// A page is a node's rows. Those of a branch have one more column, with the children's pages.
Bytes branch_page(const PackedRows& rows, const std::vector<uint64_t>& children) {
  std::vector<Row> all;
  for (size_t index = 0; index < rows.size(); ++index)
    all.emplace_back(rows.row(index))[rows.columns()] = children[index];
  const PackedRows page(rows.columns() + 1, all);
  return {page.bytes().begin(), page.bytes().end()};
}

std::vector<uint64_t> children_in(const PackedRows& page) {
  std::vector<uint64_t> children(page.size());
  for (size_t index = 0; index < page.size(); ++index) children[index] = page.row(index).at(page.columns() - 1);
  return children;
}

PackedRows without_children(const PackedRows& page) {
  std::vector<Row> all(page.size());
  for (size_t index = 0; index < page.size(); ++index) all[index] = page.row(index);
  return {page.columns() - 1, all};
}

}  // namespace

bool PageSet::insert(uint64_t page) {
  std::bitset<kRun>& run = runs_[page / kRun];
  if (run[page % kRun]) return false;
  run.set(page % kRun);
  ++size_;
  return true;
}

bool PageSet::contains(uint64_t page) const {
  const auto run = runs_.find(page / kRun);
  return run != runs_.end() && run->second[page % kRun];
}

// Nodes that get their pages once those are written.
struct TreePages::Batch {
  std::vector<Page> pages;
  std::vector<std::pair<NodePtr, BodyPtr>> nodes;
  std::unordered_map<const TreeNode*, uint64_t> ids;
  size_t bytes = 0;
};

void TreePages::limit_cache(uint64_t bytes) {
  const Lock lock(mutex_);
  cache_bytes_ = bytes;
}

NodePtr TreePages::node(uint64_t page, size_t level) {
  const Lock lock(mutex_);
  Known& known = known_[page];
  NodePtr node = known.node.lock();
  if (node) return node;
  node = std::make_shared<TreeNode>(level, nullptr);
  node->home_ = shared_from_this();
  node->page_ = page;
  node->share();
  known = {node, level};
  return node;
}

void TreePages::forget(uint64_t page) {
  const Lock lock(mutex_);
  if (const auto found = known_.find(page); found != known_.end() && found->second.node.expired()) known_.erase(found);
}

BodyPtr TreePages::load(uint64_t page) {
  const NodePtr loaded = node(page, 0);  // the caller holds it
  BodyPtr body = std::make_shared<NodeBody>(NodeBody{PackedRows(file_->read(page))});
  if (loaded->level() != 0) {
    body->children.reserve(body->rows.size());
    for (const uint64_t child : children_in(body->rows)) body->children.push_back(node(child, loaded->level() - 1));
    body->rows = without_children(body->rows);
  }
  loaded->lock();
  const bool is_first = !loaded->body_;
  if (is_first) loaded->body_ = body;
  loaded->was_used_ = false;  // so that one look at a whole map displaces little that is in use
  loaded->unlock();
  if (is_first) keep(loaded, *body);
  return body;
}

void TreePages::keep(const NodePtr& node, const NodeBody& body) {
  std::vector<std::pair<NodePtr, BodyPtr>> ending;
  const Lock lock(mutex_);
  cached_.push_back({node, body.rows.bytes().size() + kBodyOverheadBytes + body.children.size() * kNodeBytes});
  cached_bytes_ += cached_.back().bytes;
  // Nodes that have ended must not push out those that live.
  if (++kept_since_purge_ > cached_.size() / 2) {
    kept_since_purge_ = 0;
    std::erase_if(cached_, [](const Cached& each) { return each.node.expired(); });
    cached_bytes_ = 0;
    for (const Cached& each : cached_) cached_bytes_ += each.bytes;
  }
  for (size_t chances = cached_.size(); cached_bytes_ > cache_bytes_; cached_.pop_front()) {
    bool stays = false;
    auto& [oldest, dropped] = ending.emplace_back(cached_.front().node.lock(), nullptr);
    if (oldest) {
      oldest->lock();
      stays = std::exchange(oldest->was_used_, false) && chances > 0;
      if (!stays && oldest->home_.get() == this) dropped = std::move(oldest->body_);
      oldest->unlock();
    }
    if (stays) {
      --chances;
      cached_.push_back(cached_.front());
    } else {
      cached_bytes_ -= cached_.front().bytes;
    }
  }
}

std::vector<uint64_t> TreePages::save(const std::vector<NodePtr>& roots) {
  Batch batch;
  std::vector<uint64_t> pages;
  pages.reserve(roots.size());
  for (const NodePtr& root : roots) pages.push_back(root ? add(root, batch) : 0);
  write(batch);
  return pages;
}

uint64_t TreePages::add(const NodePtr& node, Batch& batch) {
  node->lock();
  const uint64_t had = node->home_.get() == this ? node->page_ : 0;
  node->unlock();
  if (had != 0) return had;
  if (const auto coming = batch.ids.find(node.get()); coming != batch.ids.end()) return coming->second;

  const BodyPtr body = node->body();
  std::vector<uint64_t> children;
  for (const NodePtr& child : body->children) children.push_back(add(child, batch));
  const ByteView rows = body->rows.bytes();
  const uint64_t page = batch.ids[node.get()] = ++last_id_;
  batch.pages.push_back({page, children.empty() ? Bytes(rows.begin(), rows.end()) : branch_page(body->rows, children)});
  batch.nodes.emplace_back(node, body);
  if ((batch.bytes += batch.pages.back().bytes.size()) >= kBatchBytes) write(batch);
  return page;
}

void TreePages::write(Batch& batch) {
  if (batch.pages.empty()) return;
  file_->write(batch.pages);
  for (size_t index = 0; index < batch.pages.size(); ++index) {
    const auto& [node, body] = batch.nodes[index];
    {
      const Lock lock(mutex_);
      known_[batch.pages[index].id] = {node, node->level()};
    }
    std::shared_ptr<TreePages> home = shared_from_this();
    node->share();
    node->lock();
    node->home_.swap(home);
    node->page_ = batch.pages[index].id;
    node->body_ = body;
    node->was_used_ = false;
    node->unlock();
    keep(node, *body);
  }
  batch = {};
}

// A node that is made from now on lies below one of those that there are.
PageSet TreePages::pages_in_use() {
  PageSet used;
  std::vector<std::pair<uint64_t, size_t>> branches;
  {
    const Lock lock(mutex_);
    for (const auto& [page, known] : known_) {
      known.level == 0 ? void(used.insert(page)) : void(branches.emplace_back(page, known.level));
    }
  }
  for (const auto& [page, level] : branches) mark(page, level, used);
  return used;
}

void TreePages::mark(uint64_t page, size_t level, PageSet& used) {
  if (!used.insert(page) || level == 0) return;
  Lock lock(mutex_);
  const auto known = known_.find(page);
  const NodePtr node = known == known_.end() ? nullptr : known->second.node.lock();
  lock.unlock();
  BodyPtr body;
  if (node) {
    node->lock();
    body = node->body_;
    node->unlock();
  }
  // The children of a branch that is in memory are nodes themselves. One that has just been read may be too new for
  // the caller's list.
  std::vector<uint64_t> children;
  for (const NodePtr& child : body ? body->children : std::vector<NodePtr>()) {
    child->lock();
    children.push_back(child->page_);
    child->unlock();
  }
  for (const uint64_t child : body ? children : children_in(PackedRows(file_->read(page))))
    mark(child, level - 1, used);
}

std::vector<NodePtr> TreePages::nodes() {
  std::vector<NodePtr> all;
  const Lock lock(mutex_);
  for (const auto& [page, known] : known_) {
    if (NodePtr node = known.node.lock()) all.push_back(std::move(node));
  }
  return all;
}

void TreePages::read_ahead(uint64_t max_bytes) {
  const auto has_room = [&] {
    const Lock lock(mutex_);
    return cached_bytes_ < std::min(max_bytes, cache_bytes_ / 2);
  };
  PageSet seen;
  std::vector<NodePtr> wanted = nodes();
  for (size_t index = 0; index < wanted.size() && has_room(); ++index) {
    if (!seen.insert(wanted[index]->page_)) continue;
    const BodyPtr body = wanted[index]->body();
    wanted.insert(wanted.end(), body->children.begin(), body->children.end());
  }
}

void TreePages::read_all() {
  limit_cache(UINT64_MAX);
  read_ahead(UINT64_MAX);
}

bool TreePages::is_all_in_memory() {
  return std::ranges::all_of(nodes(), [](const NodePtr& node) {
    node->lock();
    const bool has_body = node->body_ != nullptr;
    node->unlock();
    return has_body;
  });
}

}  // namespace vmroam
