// QEMU's migration stream, on its way out of a guest. It blocks, so it is used off the loop.
#pragma once

#include <atomic>

#include "agent/api/reporter.hpp"
#include "agent/hypervisor/guest.hpp"
#include "agent/memory/lost_writes.hpp"
#include "agent/memory/page_flow.hpp"
#include "policies/convergence.hpp"

namespace vmroam {

// The errno of the Error that says that no further try will save or move a guest.
constexpr int kCannotBeSaved = ENOTSUP;

// A target that leaves the stream unanswered for so long has failed, although its agent may keep the link alive.
constexpr Duration kTargetSilence = 3min;

// Ends a move whose target takes no more of the stream, so that the guest goes on here.
class Patience {
 public:
  // Call it when the target has said anything.
  void renew() { since_.reset(); }
  // Call it often. It throws if an answer has been awaited for too long.
  void check(bool awaits_answer);

 private:
  std::optional<Instant> since_;
};

// Unplugs the guest's USB devices, and has QEMU write its stream into `writer`, or into the pipe that this returns.
void begin_stream(const Guest& guest, int writer, Duration allowed_pause, Reporter& reporter);
Descriptor begin_stream(const Guest& guest, Duration allowed_pause, Reporter& reporter);
// Returns whether any of the descriptors has become readable in time.
bool wait_readable(std::initializer_list<int> fds, Duration timeout);
// Reads up to `count` bytes of a stream. Returns false at its end.
bool read_into(StreamParser& parser, int stream, size_t count = 256 * kKiB);
// Reads a migration stream to its end, which says nothing about whether it is whole.
void read_stream(int stream, const std::function<void(const MemoryBatch&)>& take);

// Passes notices and progress on to the user at the other end of a channel.
class RemoteReporter final : public Reporter {
 public:
  explicit RemoteReporter(Channel& channel) : channel_(channel) {}

  void notice(const std::string& text) override;
  void progress(const std::string& label, uint64_t done, uint64_t total) override;

 private:
  Channel& channel_;
};

// Tells QEMU how long it may pause a guest that moves, and tells the user what that does to the guest.
class Steering {
 public:
  Steering(const Guest& guest, Reporter& reporter, bool near);

  // Call it often, with the passes that the stream has shown. It returns what QEMU says, a few times a second.
  std::optional<Guest::Migration> step(unsigned passes);

 private:
  const Guest& guest_;
  Reporter& reporter_;
  const bool near_;
  Instant began_, next_look_;
  std::optional<Instant> first_pass_ended_;
  Duration allowed_pause_ = kNoPause;
  unsigned passes_by_qemu_ = 0;
  bool throttled_ = false;
};

// Sends a running guest's stream through a channel, page by page, to a target that has no mirror. One thread moves the
// stream, and never waits for QEMU's monitor, which may be waiting for the stream. The caller's thread steers.
class LiveStream {
 public:
  LiveStream(const Guest& guest, Channel& channel, const KnownPages& known_pages, PageHistory& history, bool near)
      : guest_(guest),
        channel_(channel),
        reporter_(channel),
        near_(near),
        sender_(channel, known_pages, history, near ? 1 : 6) {}

  // For an emulated guest, whose writes QEMU may miss: has them looked for in `ram`, which must outlast run().
  void guard_emulated(const GuestRam& ram);
  // Returns when the stream has ended, and the other end has all of it.
  void run();

 private:
  void pump(Descriptor stream);

  const Guest& guest_;
  Channel& channel_;
  RemoteReporter reporter_;
  const bool near_;
  // These two are the pump's, while that runs.
  std::optional<LostWrites> lost_writes_;
  PageSender sender_;
  std::atomic<unsigned> passes_ = 0;
  std::atomic<bool> abandoned_ = false;
};

}  // namespace vmroam
