#include "common/model/tree_node.hpp"

#include <thread>

#include "common/model/tree_pages.hpp"

namespace vmroam {

TreeNode::~TreeNode() {
  if (home_) home_->forget(page_);
}

void TreeNode::lock() {
  while (is_locked_.exchange(true, std::memory_order_acquire)) std::this_thread::yield();
}

BodyPtr TreeNode::body() {
  lock();
  BodyPtr body = body_;
  was_used_ = true;
  const std::shared_ptr<TreePages> home = body ? nullptr : home_;
  const uint64_t page = page_;
  unlock();
  return body ? body : home->load(page);
}

}  // namespace vmroam
