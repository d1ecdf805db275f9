// Brings a peer's mirror into line with ours, as ours changes. It does no I/O but the mirror's. One thread uses it.
//
// A page that has changed a little goes as an edit of what the peer has. Any other is offered by its XXH3, and the peer
// looks for it on its disks. If it has not found the same page, that is read from our mirror when the link has room.
#pragma once

#include <deque>

#include "agent/memory/mirror.hpp"
#include "common/compression.hpp"
#include "common/wire/moving.pb.h"
#include "policies/packing_effort.hpp"

namespace vmroam {

// Limits on the pages in one message.
constexpr size_t kMaxPackedPages = 512;
constexpr size_t kMaxListedPages = 4096;

// Describes a loaded mirror to the peer, who replies with reply_to().
void describe_mirror(Mirror& mirror, wire::MirrorOffer& offer);

class MirrorSender {
 public:
  using Send = std::function<void(const wire::ChannelMessage&)>;
  enum class Offer { no, yes };

  // The mirror must not have changed since it was described. `is_near` says that the link is faster than packing well.
  MirrorSender(Mirror& mirror, const wire::MirrorReply& reply, bool is_near, Send send);

  // Returns the first page from `number` on that the peer may have otherwise than we had it, or `end`.
  uint64_t next_unknown(uint64_t number, uint64_t end) const;
  // Call this before a page of the mirror changes.
  void prepare(uint64_t number);
  // Call this after it has, and for each unknown page. `before` is what it was, if that is worth an edit.
  void add(uint64_t number, ByteView page, ByteView before, Offer offer);
  // Queues any other message, behind all pages that have been packed.
  void add(wire::ChannelMessage message);
  // Packs the pages that wait for others to fill their message.
  void flush();

  // Sends messages until about `budget_bytes` have not been acknowledged.
  void pump(uint64_t budget_bytes);
  // Acts on the receiver's answer or acknowledgement. Returns false for any other message.
  bool handle(const wire::ChannelMessage& message);

  // Returns the bytes that have been acknowledged, and an estimate of those that are yet to be.
  uint64_t done_bytes() const { return done_bytes_; }
  uint64_t backlog_bytes() const;
  // Returns whether every page has been packed, whether all has been sent too, and whether it has been acknowledged.
  bool has_packed_all() const { return owed_pages_ == 0; }
  bool has_sent_all() const { return has_packed_all() && outbox_.empty(); }
  bool is_idle() const { return has_sent_all() && !awaits_answer(); }
  bool awaits_answer() const { return !in_flight_.empty(); }

 private:
  // How a page stands. The peer has a `same` one as we do, once it has taken what is packed.
  enum class State : uint8_t { same, unknown, queued, offered, changed_since_offer, missing };

  struct OpenOffer {
    std::vector<uint64_t> numbers;
    std::vector<PageTag> tags;
  };

  // Pages pack very differently, so a few are packed on trial. Each of those weighs as much as it stands for.
  struct Missing {
    uint32_t number;
    uint32_t weight;
  };

  // A mean in which the latest so many samples count most.
  struct Mean {
    double value;
    double memory;
    double weight = 16;
    void add(double sum, size_t count);
  };

  size_t batch_pages(const Mean& cost) const;
  void enqueue(std::vector<uint64_t>& queue, uint64_t number);
  wire::ChannelMessage list(wire::MirrorPages::Form form, std::vector<uint64_t>& queue, State state);
  void note_missing(uint64_t number);
  void pack_zeroes();
  void pack_offers();
  void pack_edits();
  void pack_missing();
  void take_answer(const wire::PageAnswer& answer);

  Mirror& mirror_;
  const bool is_near_;
  const Send send_;
  std::vector<State> states_;
  uint64_t owed_pages_ = 0;  // They are neither the same nor unknown.

  std::vector<uint64_t> zeroes_, offers_, edits_;
  Bytes edited_, bases_;
  std::deque<OpenOffer> open_offers_;
  uint64_t offered_pages_ = 0;
  std::deque<Missing> missing_;
  uint64_t missing_weight_ = 0;
  Compressor compressor_;
  PackingEffort effort_;

  std::deque<wire::ChannelMessage> outbox_;
  std::deque<uint64_t> in_flight_;  // These are the messages' sizes.
  uint64_t budget_bytes_ = 256 * kKiB;
  uint64_t outbox_bytes_ = 0, in_flight_bytes_ = 0, done_bytes_ = 0;
  Mean edit_cost_{200, 1024}, whole_cost_{600, 1024}, missing_share_{0.5, 32768};
  Mean cost_of_weight_{0.7, 32 * kMiB, kMiB};
};

}  // namespace vmroam
