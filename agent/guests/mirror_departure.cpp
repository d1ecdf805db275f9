#include "agent/guests/mirror_departure.hpp"

#include <sys/socket.h>

#include <future>

#include "common/log.hpp"
#include "common/os/event_loop.hpp"
#include "common/os/process.hpp"

namespace vmroam {
namespace {

// QEMU works out the link's speed this often, and until it has, it would stop the guest without a look at what is left.
constexpr Duration kLeastHold = 110ms;
constexpr uint64_t kLargestRomPages = 4 * kMiB / kPageBytes;
// What a page of zeroes takes in the stream, and what the smallest ROMs are sure to take.
constexpr uint64_t kBytesOfZeroes = 9, kLeastRomBytes = 160 * kKiB;
constexpr size_t kMaxLeadBytes = 512 * kKiB;
// What a desktop's changed page takes on the link, as a rule.
constexpr uint64_t kBytesOfChangedPage = 150;
// From the last page until the guest runs on the target.
constexpr double kHandoverSeconds = 0.2;

}  // namespace

uint64_t first_page_of_roms(const RamLayout& layout) {
  uint64_t first = 0;
  for (const RamBlock& block : layout.blocks) first = block.pages() > kLargestRomPages ? block.end : first;
  return first;
}

bool MirrorDeparture::agree(bool awaits_go) {
  const Instant deadline = real_now() + kTargetSilence;
  bool has_go = false;
  bool has_reply = false;
  for (wire::ChannelMessage message; !(has_go && awaits_go && has_reply) && !(sender_ && !awaits_go);) {
    if (real_now() > deadline) fail(Failure::unreachable, "the other machine has gone quiet.");
    if (!channel_.receive(message, 1s)) continue;
    has_go = has_go || message.has_go();
    if (!message.has_mirror_reply()) continue;
    has_reply = true;
    awaits_go = awaits_go || message.mirror_reply().refused();
    if (!message.mirror_reply().refused())
      sender_.emplace(mirror_, message.mirror_reply(), near_, std::bind_front(&Channel::send, &channel_));
  }
  return sender_.has_value();
}

void MirrorDeparture::run(const GuestRam* ram, bool is_emulated, bool is_confined) {
  update_.senders = {&*sender_};
  ram_ = ram;
  suspects_.resize(ram != nullptr && is_emulated ? ram->size_bytes() / kPageBytes : 0);
  was_running_ = !suspects_.empty() && guest_.state() == Guest::State::running;
  Pipe ends;
  if (std::array<int, 2> fds{}; !is_confined && ::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds.data()) == 0) {
    ends.reader = Descriptor(fds[0]);
    ends.writer = Descriptor(fds[1]);
  }
  writer_ = std::move(ends.writer);
  limit_lead();
  began_ = real_now();
  Steering steering(guest_, reporter_, near_);
  begin_stream(guest_, writer_.get(), 0ms, reporter_);

  std::future<void> pumping =
      std::async(std::launch::async, [this, stream = std::move(ends.reader)]() mutable { pump(std::move(stream)); });
  Outcome error = attempt([&] {
    while (pumping.wait_for(5ms) != std::future_status::ready) steer(steering);
  });
  abandoned_ = error.has_value();
  if (Outcome failure = attempt([&] { pumping.get(); }); !error) error = std::move(failure);
  if (!error) return;
  if (error->system_error() == kMirrorFailed) {
    wire::ChannelMessage message;
    message.set_mirror_failure(error->what());
    channel_.send(message);
  }
  throw Error(*error);
}

void MirrorDeparture::steer(Steering& steering) {
  const Instant now = real_now();
  if (Stage held = Stage::held; stage_ == held) {
    // So little has gone into the stream of late that a shorter pause would count as none.
    guest_.allow_pause(kNoPause + (now - began_) / 1000);
    stage_.compare_exchange_strong(held, Stage::released);
  }
  std::optional<Guest::Migration> migration;
  if (stage_ == Stage::later_passes) {
    migration = steering.step(passes_);
  } else if (stage_ < Stage::stopped && now >= next_look_) {
    next_look_ = now + 250ms;
    migration = guest_.migration();
  }
  if (!migration) return;
  if (migration->status == Guest::Migration::Status::failed)
    fail("QEMU could not give out the guest's memory. {}", migration->error);
  report_progress(*migration);
}

// The total is in bytes on the link. It allows for what the guest will change meanwhile, and for the handover.
void MirrorDeparture::report_progress(const Guest::Migration& migration) {
  const uint64_t done = done_bytes_;
  // The rate of a link that is mostly idle says nothing of the time left.
  const uint64_t window = channel_.window_bytes();
  const bool is_link_idle = backlog_bytes_ <= 2 * window && (!is_target_loaded_ || done <= 8 * window);
  if (!is_swept_ || is_link_idle) return reporter_.progress("", done, 0);
  const auto handover =
      static_cast<uint64_t>(static_cast<double>(done) * kHandoverSeconds / seconds_in(real_now() - began_));
  const uint64_t changed =
      stage_ < Stage::later_passes ? changed_pages_.load() : migration.remaining_bytes / kPageBytes;
  reporter_.progress("", done, done + backlog_bytes_ + changed * kBytesOfChangedPage + handover);
}

void MirrorDeparture::pump(Descriptor stream) {
  for (bool open = true; open;) {
    listen();
    if (!wait_readable({stream.get()}, 1ms)) {
      if (stage_ != Stage::first_pass) sender_->flush(), listen();
      if (!wait_readable({stream.get(), channel_.fd()}, 100ms) || !wait_readable({stream.get()}, 0s)) continue;
    }
    open = read_into(parser_, stream.get(), limit_lead());
    while (const std::optional<StreamParser::Item> item = parser_.next()) take(*item);
  }
  if (stage_ != Stage::tail) fail("QEMU has broken off giving out the guest's memory.");
  tail_.end();
  send_tail();
  await([&] { return sender_->has_sent_all(); });
}

// Limits how far QEMU can be ahead of what has been taken, so that it can be held. Returns how much to read.
size_t MirrorDeparture::limit_lead() {
  const uint64_t pages_left = stage_ == Stage::first_pass && hold_at_ > last_number_ ? hold_at_ - last_number_ : 0;
  const uint64_t allowed =
      stage_ >= Stage::stopped ? kMaxLeadBytes : (pages_left * kBytesOfZeroes + kLeastRomBytes) / 4;
  const size_t lead = std::min(round_down(allowed, 8 * kKiB), kMaxLeadBytes);
  // Linux doubles it. A pipe stays as it is, which is small enough.
  if (const int size = static_cast<int>(lead); std::exchange(lead_bytes_, lead) != lead && writer_)
    ::setsockopt(writer_.get(), SOL_SOCKET, SO_SNDBUF, &size, sizeof size);
  return std::min<size_t>(lead, 256 * kKiB);
}

void MirrorDeparture::take(const StreamParser::Item& item) {
  using Kind = StreamParser::Item::Kind;
  if (item.kind == Kind::page || item.kind == Kind::zeroes) return take_page(item);
  if (item.kind == Kind::head) return append(head_, item.bytes);
  if (item.kind == Kind::framing && !head_.empty()) {
    wire::ChannelMessage message;
    *message.mutable_stream_head() = pack_part(std::exchange(head_, {}));
    sender_->add(std::move(message));
    hold_at_ = first_page_of_roms(parser_.layout());
  }
  if (parser_.has_guest_stopped() && stage_ < Stage::stopped) {
    stage_ = Stage::stopped;
    // QEMU does not answer now, so only the end of its stream can tell that it has failed.
    limit_lead();
    writer_ = Descriptor();
  }
  if (item.kind == Kind::framing) return;
  if (!parser_.is_past_pages()) fail_mirror("QEMU's stream has a part that vmroam does not know");
  if (stage_ != Stage::tail) end_pages();
  tail_.add(item.bytes);
  send_tail();
}

void MirrorDeparture::take_page(const StreamParser::Item& item) {
  const bool has_come_round = item.number < std::exchange(last_number_, item.number + 1);
  if (stage_ == Stage::first_pass && (item.number >= hold_at_ || has_come_round)) hold();
  if (has_come_round) ++passes_;
  if (passes_ == 0) {
    if (!item.page().empty()) update_.sweep(item.number, item.page());
    return;
  }
  if (update_.swept() < mirror_.pages()) {
    update_.sweep_to(mirror_.pages());
    // On a first visit the ROMs have only just been offered, and must not cross in the guest's pause.
    await([&] { return stage_ >= Stage::stopped || sender_->has_sent_all(); });
  }
  if (stage_ == Stage::released) stage_ = Stage::later_passes;
  if (item.number < suspects_.size()) suspects_[item.number] = true;
  const bool is_on_disk =
      stage_ < Stage::stopped && !near_ && !item.page().empty() && disk_.may_have(checksum(item.page()));
  if (update_.put(item.number, item.page(), is_on_disk ? MirrorSender::Offer::yes : MirrorSender::Offer::no) &&
      stage_ < Stage::stopped)
    await([&] { return sender_->backlog_bytes() < budget_bytes(); });
}

void MirrorDeparture::hold() {
  const Instant began = real_now();
  update_.sweep_to(std::max(update_.swept(), hold_at_));
  is_swept_ = true;
  Instant next_count = began + 1s;
  await([&] {
    if (ram_ != nullptr && real_now() > next_count) {
      changed_pages_ = count_changed_pages();
      next_count = real_now() + std::max<Duration>(1s, 20 * (real_now() - next_count));
    }
    if (!is_target_loaded_ && real_now() > began + 5 * kTargetSilence)
      fail(Failure::unreachable, "the other machine has gone quiet.");
    return is_target_loaded_ && sender_->backlog_bytes() < 2 * channel_.window_bytes() &&
           real_now() > began + kLeastHold;
  });
  stage_ = Stage::held;
  // A QEMU that has finished after all does not answer before its stream has been read.
  const Instant asked = real_now();
  await([&] { return stage_ == Stage::released || real_now() > asked + 2s; });
  stage_ = Stage::released;
}

uint64_t MirrorDeparture::count_changed_pages() {
  constexpr uint64_t kStride = 64;
  uint64_t count = 0;
  const auto compare = [&](uint64_t number, ByteView page) {
    count += checksum(page) != mirror_.hash_at(number) ? kStride : 0;
  };
  ram_->visit_every(kStride, compare, [](uint64_t) { return false; });
  return count;
}

// QEMU empties the TLBs as a running guest's migration begins. So it can lose a write only to a page that it has found
// dirty since, and has therefore sent again.
void MirrorDeparture::send_lost_writes() {
  if (parser_.layout().blocks.front().pages() != suspects_.size())
    fail_mirror("QEMU's stream does not match the guest's memory");
  uint64_t lost = 0;
  if (was_running_) {
    ram_->visit_marked(suspects_, [&](uint64_t number, ByteView page) {
      lost += update_.put(number, page, MirrorSender::Offer::no) ? 1 : 0;
    });
  } else {
    update_.begin_sweep(MirrorSender::Offer::no);
    ram_->visit(std::bind_front(&MirrorUpdate::sweep, &update_),
                [&](uint64_t number) { return mirror_.tag_at(number) != kTagOfZeroes; });
    update_.sweep_to(suspects_.size());
  }
  if (lost != 0) log::info("QEMU lost writes to {} pages of the guest's memory; they are sent again", lost);
}

void MirrorDeparture::end_pages() {
  update_.sweep_to(mirror_.pages());
  if (!suspects_.empty()) send_lost_writes();
  sender_->flush();
  await([&] { return sender_->has_packed_all(); });
  wire::ChannelMessage message;
  message.set_root(std::string(text_of(mirror_.root())));
  sender_->add(std::move(message));
  stage_ = Stage::tail;
}

void MirrorDeparture::send_tail() {
  while (std::optional<wire::StreamPart> part = tail_.next()) {
    wire::ChannelMessage message;
    *message.mutable_stream_tail() = std::move(*part);
    sender_->add(std::move(message));
    await([&] { return sender_->backlog_bytes() < budget_bytes(); });
  }
}

// While the guest may stop at any moment, what is under way adds to its pause.
uint64_t MirrorDeparture::budget_bytes() const {
  const uint64_t window = channel_.window_bytes();
  if (stage_ == Stage::first_pass || stage_ >= Stage::stopped) return std::max(4 * window, kMiB);
  return std::max(window * 3 / 2, near_ ? 512 * kKiB : 32 * kKiB);
}

void MirrorDeparture::listen() {
  if (abandoned_) fail("the move has been given up.");
  for (wire::ChannelMessage message; channel_.receive(message, 0s);) {
    if (!sender_->handle(message) && message.has_loaded()) is_target_loaded_ = true;
    patience_.renew();
  }
  patience_.check(sender_->awaits_answer());
  sender_->pump(budget_bytes());
  done_bytes_ = sender_->done_bytes();
  backlog_bytes_ = sender_->backlog_bytes();
}

void MirrorDeparture::await(const std::function<bool()>& condition) {
  if (stage_ >= Stage::stopped) listen();
  while (!condition()) {
    sender_->flush();
    listen();
    if (!condition()) wait_readable({channel_.fd()}, 5ms);
  }
}

}  // namespace vmroam
