// The page codec at work on a channel, with several batches under way. It blocks, so it is used off the loop.
#pragma once

#include <deque>

#include "agent/links/channels.hpp"
#include "agent/memory/page_codec.hpp"

namespace vmroam {

// Sends batches, and keeps only as much under way as the link carries in a few round trips. What is under way when a
// guest stops adds to its pause, and a sender that buffers makes QEMU overrate the link.
class PageSender {
 public:
  PageSender(Channel& channel, KnownPages known_pages, PageHistory& history, int compression_level)
      : channel_(channel), known_pages_(known_pages), history_(history), compression_level_(compression_level) {}

  // Returns whether another batch may be offered now.
  bool has_room() const;
  // Returns how many pages the next batch should have.
  size_t batch_pages() const;
  // Starts to send a batch. Pass the channel's messages to handle() to finish it.
  void offer(MemoryBatch batch);
  // Says that the next pages are probably ones that the receiver lacks.
  void expect_new_pages() { cost_ = std::max(cost_, 0.3); }
  // Acts on the receiver's answer or acknowledgement. Returns false for any other message.
  bool handle(const wire::ChannelMessage& message);

  // Returns whether every batch that was offered has been sent.
  bool has_delivered_all() const { return unanswered_.empty(); }
  // Returns whether the receiver has also taken them all.
  bool is_idle() const { return unanswered_.empty() && untaken_.empty(); }
  // Returns the bytes of all deliveries so far.
  uint64_t sent_bytes() const { return sent_bytes_; }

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
  uint64_t sent_bytes_ = 0;
  double cost_ = 0.3;  // Each byte of memory has lately taken this many on the wire.
};

// Receives batches, and gives each to `sink`, in order.
class PageReceiver {
 public:
  PageReceiver(Channel& channel, KnownPages known_pages, std::function<void(const MemoryBatch&)> sink)
      : channel_(channel), known_pages_(known_pages), sink_(std::move(sink)) {}

  // Acts on an offer or a delivery. Returns false for any other message.
  bool handle(const wire::ChannelMessage& message);
  // Returns whether every batch that was offered has been delivered.
  bool is_idle() const { return undelivered_.empty(); }

 private:
  Channel& channel_;
  const KnownPages known_pages_;
  const std::function<void(const MemoryBatch&)> sink_;
  std::deque<IncomingBatch> undelivered_;
};

}  // namespace vmroam
