#include "agent/guests/mirror_arrival.hpp"

#include "agent/memory/stream_parts.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxEarlyNotices = 64;

}  // namespace

MirrorArrival::MirrorArrival(VmId vm, const wire::MirrorOffer& offer, Channel& channel, PageStores& pages, Task prepare)
    : channel_(channel), early_(std::async(std::launch::async, [this, vm, offer, &pages, prepare = std::move(prepare)] {
        work_early(vm, offer, pages, prepare);
      })) {}

void MirrorArrival::work_early(VmId vm, const wire::MirrorOffer& offer, PageStores& pages, const Task& prepare) {
  const Task require_wanted = [&, began = real_now()] {
    if (abandoned_) fail("the move has been given up.");
    require_timely_mirror(began);
  };
  if (const Outcome error =
          attempt([&] { lease_ = pages.mirrors().lease(vm, offer.pages(), key_in(offer), require_wanted); }))
    log::info("the guest comes without its mirror: {}", error->what());
  wire::ChannelMessage message;
  message.mutable_mirror_reply()->set_refused(true);
  channel_.send(lease_ ? reply_to(offer, lease_->mirror) : message);
  prepare();
  if (!lease_) return;
  receiver_.emplace(lease_->mirror, pages.known().index, [this](uint64_t number) {
    if (feed_) feed_->note_change(number);
  });
  while (is_early_ && !put_off_) {
    if (!channel_.receive(message, 5ms)) continue;
    if (message.has_root() || message.has_stream_tail() || message.has_end()) {
      put_off_ = message;
    } else {
      take(message);
    }
  }
}

bool MirrorArrival::load(Loader& loader, Reporter& reporter) {
  is_early_ = false;
  while (early_.wait_for(100ms) != std::future_status::ready) reporter.progress("looking at what is here", 0, 0);
  early_.get();
  if (!lease_) return false;
  loader_ = &loader;
  if (put_off_) take(*put_off_);
  for (wire::ChannelMessage message; !has_ended_;) {
    const bool is_loading = feed_ && !is_loaded_;
    if (channel_.receive(message, is_loading ? 0s : 100ms)) {
      take(message);
    } else if (is_loading && feed_some()) {
      is_loaded_ = true;
      message.set_loaded(true);
      channel_.send(message);
    }
    for (const std::string& text : std::exchange(notices_, {})) reporter.notice(text);
    report_progress(reporter);
  }
  if (!is_proven_) fail("the guest's memory ended too early.");
  return true;
}

// The link and the loading work side by side, and the user waits for the one that is behind.
void MirrorArrival::report_progress(Reporter& reporter) {
  const uint64_t used_bytes = std::max(fed_bytes_, lease_->mirror.used_pages() * kPageBytes);
  const auto share = [](uint64_t done, uint64_t total) {
    return static_cast<double>(done) / static_cast<double>(total);
  };
  is_link_slower_ =
      is_loaded_ ||
      (used_bytes != 0 && progress_.total_bytes() != 0 &&
       (is_link_slower_ || share(progress_.done_bytes(), progress_.total_bytes()) < share(fed_bytes_, used_bytes)));
  if (is_link_slower_) return reporter.progress("moving memory", progress_.done_bytes(), progress_.total_bytes());
  reporter.progress("loading memory", fed_bytes_, used_bytes);
}

// Returns whether QEMU has all that the mirror has.
bool MirrorArrival::feed_some() {
  if (!std::exchange(has_begun_, true)) loader_->feed(feed_->beginning());
  if (feed_->has_more())
    loader_->feed_in_place([&](ByteSpan room) {
      const size_t filled = feed_->fill(room);
      fed_bytes_ += filled;
      return filled;
    });
  return !feed_->has_more();
}

void MirrorArrival::take(const wire::ChannelMessage& message) {
  wire::ChannelMessage reply;
  reply.set_taken(true);
  if (message.has_stream_head() && !feed_) {
    feed_.emplace(lease_->mirror, unpack_part(message.stream_head(), lease_->mirror));
  } else if (message.has_mirror_pages() && feed_ && !is_proven_) {
    reply = receiver_->take(message.mirror_pages());
    while (is_loaded_ && !feed_some()) continue;
  } else if (message.has_root() && feed_ && !is_proven_) {
    while (!feed_some()) continue;
    if (text_of(lease_->mirror.root()) != message.root())
      fail_mirror("the memory that has arrived does not have the guest's digest");
    is_proven_ = is_loaded_ = true;
    loader_->feed(feed_->ending());
  } else if (message.has_stream_tail() && is_proven_) {
    loader_->feed(unpack_part(message.stream_tail(), lease_->mirror));
  } else if (message.has_mirror_failure()) {
    fail_mirror(printable(message.mirror_failure().substr(0, kKiB)));
  } else if (message.has_stream_head() || message.has_mirror_pages() || message.has_root() ||
             message.has_stream_tail()) {
    fail("the guest's memory has come in the wrong order.");
  } else {
    if (message.has_progress()) progress_ = message.progress();
    if (message.has_notice() && notices_.size() < kMaxEarlyNotices) notices_.push_back(message.notice());
    has_ended_ = message.has_end();
    return;
  }
  channel_.send(reply);
}

}  // namespace vmroam
