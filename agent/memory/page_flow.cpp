#include "agent/memory/page_flow.hpp"

#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr uint64_t kMaxPlainBytes = 24 * kMiB;
constexpr size_t kMaxBatches = 64;
// Even where every page has been found lately, the next may not be.
constexpr double kLeastCost = 0.03;

}  // namespace

// One round trip for the offer, one for the delivery, and one to spare.
double PageSender::budget_bytes() const {
  return static_cast<double>(std::max(3 * channel_.window_bytes(), 96 * kKiB));
}

bool PageSender::has_room() const {
  uint64_t plain = 0;
  double wire = 0;
  for (const OutgoingBatch& batch : unanswered_) {
    plain += batch.size_bytes();
    wire += static_cast<double>(batch.size_bytes()) * cost_;
  }
  for (const Delivered& batch : untaken_) {
    plain += batch.plain_bytes;
    wire += static_cast<double>(batch.wire_bytes);
  }
  return wire < budget_bytes() && plain < kMaxPlainBytes && unanswered_.size() + untaken_.size() < kMaxBatches;
}

size_t PageSender::batch_pages() const {
  return std::clamp<size_t>(static_cast<size_t>(budget_bytes() / cost_ / 6) / kPageBytes, 8, kMaxBatchPages);
}

void PageSender::offer(MemoryBatch batch) {
  wire::ChannelMessage message;
  unanswered_.emplace_back(std::move(batch), known_pages_, history_, *message.mutable_offer());
  channel_.send(message);
}

bool PageSender::handle(const wire::ChannelMessage& message) {
  if (message.has_taken() && !untaken_.empty()) {
    untaken_.pop_front();
    return true;
  }
  if (!message.has_answer() || unanswered_.empty()) return false;
  wire::ChannelMessage reply;
  unanswered_.front().deliver(message.answer(), compression_level_, *reply.mutable_delivery());
  channel_.send(reply);
  const Delivered& sent =
      untaken_.emplace_back(Delivered{unanswered_.front().size_bytes(), reply.delivery().packed().size()});
  unanswered_.pop_front();
  sent_bytes_ += sent.wire_bytes;
  const double cost = static_cast<double>(sent.wire_bytes) / static_cast<double>(sent.plain_bytes + 1);
  cost_ = std::clamp(0.7 * cost_ + 0.3 * cost, kLeastCost, 1.0);
  return true;
}

bool PageReceiver::handle(const wire::ChannelMessage& message) {
  wire::ChannelMessage reply;
  if (message.has_offer() && undelivered_.size() < kMaxBatches) {
    undelivered_.emplace_back(message.offer(), known_pages_, *reply.mutable_answer());
  } else if (message.has_delivery() && !undelivered_.empty()) {
    sink_(std::move(undelivered_.front()).assemble(message.delivery(), known_pages_));
    undelivered_.pop_front();
    reply.set_taken(true);
  } else {
    return false;
  }
  channel_.send(reply);
  return true;
}

}  // namespace vmroam
