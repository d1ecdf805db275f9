// The source's side of a live switch between two mirrors. It blocks, so it is used off the loop.
//
// QEMU's first pass is read as fast as it comes, and only what differs from the mirror is sent. QEMU is then held just
// before the end of that pass, until the link has caught up and the target has loaded its QEMU. Later passes go at the
// pace of the link, so that little is left when the guest stops.
#pragma once

#include "agent/guests/memory_stream.hpp"
#include "agent/memory/mirror_update.hpp"
#include "agent/memory/stream_parts.hpp"

namespace vmroam {

// Returns the page at which a first pass can be held. Only ROMs follow, which do not fit into a pipe, so a QEMU that
// may not pause its guest at all cannot finish meanwhile.
uint64_t first_page_of_roms(const RamLayout& layout);

// One thread moves the stream, and never waits for QEMU's monitor, which may be waiting for the stream. The caller's
// thread steers.
class MirrorDeparture {
 public:
  // The mirror has been offered to the target. `disk` tells which pages are worth an offer late in the move.
  MirrorDeparture(const Guest& guest, Channel& channel, Mirror& mirror, const HashIndex& disk, bool near)
      : guest_(guest),
        channel_(channel),
        reporter_(channel),
        mirror_(mirror),
        disk_(disk),
        near_(near),
        update_(mirror),
        tail_(mirror) {}

  // Returns whether the target has taken the offer. If it has not, or with `awaits_go`, it has said `go` too.
  bool agree(bool awaits_go);
  // Returns when the stream has ended, and all of it has been sent. `ram` is null if it may not be read; an emulated
  // guest's lost writes are looked for there. A confined QEMU gets a pipe, and any other a socket, which is faster.
  void run(const GuestRam* ram, bool is_emulated, bool is_confined);

 private:
  enum class Stage { first_pass, held, released, later_passes, stopped, tail };

  void steer(Steering& steering);
  void report_progress(const Guest::Migration& migration);

  void pump(Descriptor stream);
  size_t limit_lead();
  void take(const StreamParser::Item& item);
  void take_page(const StreamParser::Item& item);
  void hold();
  uint64_t count_changed_pages();
  void send_lost_writes();
  void end_pages();
  void send_tail();
  void listen();
  void await(const std::function<bool()>& condition);
  uint64_t budget_bytes() const;

  const Guest& guest_;
  Channel& channel_;
  RemoteReporter reporter_;
  Mirror& mirror_;
  const HashIndex& disk_;
  const bool near_;

  // These are the pump's, while that runs.
  MirrorUpdate update_;
  std::optional<MirrorSender> sender_;
  StreamParser parser_;
  Descriptor writer_;  // It is kept to set the socket's buffer.
  size_t lead_bytes_ = 0;
  const GuestRam* ram_ = nullptr;
  bool was_running_ = false;
  std::vector<bool> suspects_;  // These pages of an emulated guest have come again since the first pass.
  Bytes head_;
  TailPacker tail_;
  Patience patience_;
  uint64_t hold_at_ = 0, last_number_ = 0;

  std::atomic<Stage> stage_ = Stage::first_pass;
  std::atomic<bool> is_swept_ = false, is_target_loaded_ = false, abandoned_ = false;
  std::atomic<unsigned> passes_ = 0;
  std::atomic<uint64_t> done_bytes_ = 0, backlog_bytes_ = 0;
  std::atomic<uint64_t> changed_pages_ = 0;  // About so many have changed while QEMU is held.

  // These are the caller's.
  Instant began_, next_look_;
};

}  // namespace vmroam
