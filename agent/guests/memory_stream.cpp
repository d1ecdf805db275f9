#include "agent/guests/memory_stream.hpp"

#include <poll.h>
#include <future>

#include "common/os/event_loop.hpp"
#include "common/os/process.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr Duration kSteeringGap = 40ms;

}  // namespace

void Patience::check(bool awaits_answer) {
  if (!awaits_answer) return renew();
  if (!since_) since_ = real_now();
  if (real_now() > *since_ + kTargetSilence)
    fail(Failure::unreachable, "the other machine has stopped taking the guest's memory.");
}

bool wait_readable(std::initializer_list<int> fds, Duration timeout) {
  std::vector<pollfd> requests;
  for (const int fd : fds) requests.push_back({.fd = fd, .events = POLLIN, .revents = 0});
  return ::poll(requests.data(), requests.size(), static_cast<int>(timeout / 1ms)) > 0;
}

bool read_into(StreamParser& parser, int stream, size_t count) {
  const ByteSpan room = parser.room(count);
  const ssize_t got = ::read(stream, room.data(), room.size());
  if (got < 0 && errno != EINTR) fail_system("read", "the guest's memory");
  parser.fed(static_cast<size_t>(std::max<ssize_t>(got, 0)));
  if (got == 0) parser.end();
  return got != 0;
}

Descriptor begin_stream(const Guest& guest, Duration allowed_pause, Reporter& reporter) {
  Pipe pipe;
  begin_stream(guest, pipe.writer.get(), allowed_pause, reporter);
  return std::move(pipe.reader);
}

void begin_stream(const Guest& guest, int writer, Duration allowed_pause, Reporter& reporter) {
  for (const std::string& name : guest.unplug_usb_devices())
    reporter.notice(fmt::format("{} cannot come along, and has been unplugged from the guest.", name));
  try {
    guest.begin_migration(writer, allowed_pause);
  } catch (const Error& error) {
    throw Error(Failure::failed,
                fmt::format("this guest can be neither saved nor moved while it runs. {}", error.what()),
                guest.refuses_migration() ? kCannotBeSaved : 0);
  }
}

void read_stream(int stream, const std::function<void(const MemoryBatch&)>& take) {
  StreamSplitter splitter;
  for (bool open = true; open;) {
    open = read_into(splitter.parser(), stream);
    while (splitter.split(kMaxBatchPages) || (!open && !splitter.is_empty())) take(splitter.take());
  }
}

void RemoteReporter::notice(const std::string& text) {
  wire::ChannelMessage message;
  message.set_notice(text);
  channel_.send(message);
}

void RemoteReporter::progress(const std::string& /*label*/, uint64_t done, uint64_t total) {
  wire::ChannelMessage message;
  message.mutable_progress()->set_done_bytes(done);
  message.mutable_progress()->set_total_bytes(total);
  channel_.send(message);
}

void LiveStream::guard_emulated(const GuestRam& ram) {
  lost_writes_.emplace(ram.size_bytes(), std::bind_front(&GuestRam::visit, &ram));
}

void LiveStream::run() {
  Steering steering(guest_, reporter_, near_);
  std::future<void> pumping =
      std::async(std::launch::async,
                 [this, stream = begin_stream(guest_, kNoPause, reporter_)]() mutable { pump(std::move(stream)); });
  const Outcome error = attempt([&] {
    while (pumping.wait_for(kSteeringGap) != std::future_status::ready) {
      // How much of the rest the target has already is anyone's guess, so no total is given.
      if (const std::optional<Guest::Migration> now = steering.step(passes_))
        reporter_.progress("", now->total_bytes - std::min(now->total_bytes, now->remaining_bytes), 0);
    }
  });
  abandoned_ = true;
  pumping.get();
  if (error) throw Error(*error);
}

void LiveStream::pump(Descriptor stream) {
  StreamSplitter splitter({.omit_zeroes = true, .lost_writes = lost_writes_ ? &*lost_writes_ : nullptr});
  Patience patience;
  for (bool open = true; !abandoned_;) {
    for (wire::ChannelMessage message; channel_.receive(message, 0s); patience.renew()) sender_.handle(message);
    patience.check(!sender_.is_idle());
    const bool full = sender_.has_room() && splitter.split(sender_.batch_pages());
    if (splitter.passes() > passes_.exchange(splitter.passes())) sender_.expect_new_pages();
    if (!sender_.has_room()) {
      wait_readable({channel_.fd()}, 100ms);
    } else if (full || (!splitter.is_empty() && (!open || !wait_readable({stream.get()}, 1ms)))) {
      sender_.offer(splitter.take());
    } else if (open) {
      if (wait_readable({stream.get(), channel_.fd()}, 100ms) && wait_readable({stream.get()}, 0s))
        open = read_into(splitter.parser(), stream.get());
    } else if (sender_.has_delivered_all()) {
      return;
    } else {
      wait_readable({channel_.fd()}, 100ms);
    }
  }
}

Steering::Steering(const Guest& guest, Reporter& reporter, bool near)
    : guest_(guest), reporter_(reporter), near_(near), began_(real_now()) {}

std::optional<Guest::Migration> Steering::step(unsigned passes) {
  const Instant now = real_now();
  // QEMU's own count serves for a stream that the splitter does not understand.
  passes = std::max(passes, passes_by_qemu_);
  if (passes > 0 && !first_pass_ended_) first_pass_ended_ = now;
  const MoveProgress move{near_, first_pass_ended_.value_or(now) - began_,
                          first_pass_ended_ ? std::optional(now - *first_pass_ended_) : std::nullopt, passes};
  if (const Duration pause = allowed_pause(move); pause != std::exchange(allowed_pause_, pause)) {
    if (pause == kAnyPause)
      reporter_.notice(
          "the guest still changes its memory faster than the link carries it, so it is paused for the rest of the "
          "move.");
    guest_.allow_pause(pause);
  }
  if (now < next_look_) return std::nullopt;
  next_look_ = now + 250ms;
  Guest::Migration migration = guest_.migration();
  passes_by_qemu_ = migration.passes;
  if (migration.throttled && !std::exchange(throttled_, true))
    reporter_.notice("the guest changes its memory faster than the link carries it, so it is being slowed down.");
  return migration;
}

}  // namespace vmroam
