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

// Unplugs the guest's USB devices, and has QEMU write its stream into the pipe that this returns.
Descriptor begin_stream(const Guest& guest, Duration allowed_pause, Reporter& reporter);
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

// Sends a running guest's stream through a channel. One thread moves the stream, and never waits for QEMU's monitor,
// which may be waiting for the stream. The caller's thread steers.
class LiveStream {
 public:
  LiveStream(const Guest& guest, Channel& channel, const KnownPages& known_pages, PageHistory& history, bool near)
      : guest_(guest),
        channel_(channel),
        reporter_(channel),
        near_(near),
        sender_(channel, known_pages, history, near ? 1 : 6) {}

  // For an emulated guest, whose writes QEMU may miss: has them looked for in `ram`, or, with none, pauses the guest.
  void guard_emulated(std::optional<GuestRam> ram);
  // Returns when the stream has ended, and the other end has all of it.
  void run();

 private:
  void pump(Descriptor stream);
  void steer();

  const Guest& guest_;
  Channel& channel_;
  RemoteReporter reporter_;
  const bool near_;
  std::optional<GuestRam> ram_;
  // These two are the pump's, while that runs.
  std::optional<LostWrites> lost_writes_;
  PageSender sender_;
  std::atomic<unsigned> passes_ = 0;
  std::atomic<bool> abandoned_ = false;

  Instant began_, next_look_;
  std::optional<Instant> first_pass_ended_;
  Duration allowed_pause_ = kNoPause;
  unsigned passes_by_qemu_ = 0;
  bool throttled_ = false;
};

}  // namespace vmroam
