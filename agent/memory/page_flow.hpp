// The page codec at work on a channel, with several batches under way. It blocks, so it is used off the loop.
#pragma once

#include <deque>

#include "agent/links/channels.hpp"
#include "agent/memory/page_codec.hpp"

namespace vmroam {

// Keeps only as much under way as the link carries in a few round trips. What is under way when a guest stops adds to
// its pause, and a sender that buffers makes QEMU overrate the link.
class PageSender {
 public:
  PageSender(Channel& channel, KnownPages known_pages, PageHistory& history, int compression_level)
      : channel_(channel), known_pages_(known_pages), history_(history), compression_level_(compression_level) {}

  bool has_room() const;
  // How many pages the next batch should have.
  size_t batch_pages() const;
  void offer(MemoryBatch batch);
  // Says that the next pages are probably ones that the receiver lacks.
  void expect_new_pages() { cost_ = std::max(cost_, 0.3); }
  // Returns false if it is not for us.
  bool handle(const wire::ChannelMessage& message);

  bool has_delivered_all() const { return unanswered_.empty(); }
  bool is_idle() const { return unanswered_.empty() && untaken_.empty(); }

 private:
  struct Delivered {
    uint64_t plain_bytes;
    uint64_t wire_bytes;
  };

  double budget_bytes() const;

  Channel& channel_;
  const KnownPages known_pages_;
  PageHistory& history_;
  const int compression_level_;
  std::deque<OutgoingBatch> unanswered_;
  std::deque<Delivered> untaken_;
  double cost_ = 0.3;  // bytes on the wire for each byte of memory, lately
};

class PageReceiver {
 public:
  PageReceiver(Channel& channel, KnownPages known_pages, std::function<void(const MemoryBatch&)> sink)
      : channel_(channel), known_pages_(known_pages), sink_(std::move(sink)) {}

  // Returns false if it is not for us.
  bool handle(const wire::ChannelMessage& message);
  bool is_idle() const { return undelivered_.empty(); }

 private:
  Channel& channel_;
  const KnownPages known_pages_;
  const std::function<void(const MemoryBatch&)> sink_;
  std::deque<IncomingBatch> undelivered_;
};

}  // namespace vmroam
