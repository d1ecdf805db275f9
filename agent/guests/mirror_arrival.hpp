// The target's side of a live switch between two mirrors. It blocks, so it is used off the loop.
//
// All that comes goes into the mirror, at first on a thread of its own while QEMU starts. QEMU gets its pages from
// there, each checked against its tag. It gets the end of its stream only if the digest of all tags is the source's.
#pragma once

#include <future>

#include "agent/guests/loader.hpp"
#include "agent/links/channels.hpp"
#include "agent/memory/mirror_feed.hpp"
#include "agent/memory/mirror_receiver.hpp"
#include "agent/memory/page_stores.hpp"

namespace vmroam {

class MirrorArrival {
 public:
  // Answers the offer, and begins to take pages. `prepare` is called before the first is looked for.
  MirrorArrival(VmId vm, const wire::MirrorOffer& offer, Channel& channel, PageStores& pages, Task prepare);
  MirrorArrival(const MirrorArrival&) = delete;
  MirrorArrival& operator=(const MirrorArrival&) = delete;
  ~MirrorArrival() { is_early_ = false, abandoned_ = true; }

  // Gives QEMU all of its stream, up to the source's word that it has ended. Returns false, having given nothing, if
  // there is no room for a mirror here.
  bool load(Loader& loader, Reporter& reporter);

 private:
  void work_early(VmId vm, const wire::MirrorOffer& offer, PageStores& pages, const Task& prepare);
  void take(const wire::ChannelMessage& message);
  bool feed_some();
  void report_progress(Reporter& reporter);

  Channel& channel_;
  std::atomic<bool> is_early_ = true, abandoned_ = false;

  // These are the early thread's, while that runs.
  Mirrors::Lease lease_;
  std::optional<MirrorReceiver> receiver_;
  std::optional<MirrorFeed> feed_;
  std::optional<wire::ChannelMessage> put_off_;  // It needs QEMU.
  wire::Progress progress_;
  std::vector<std::string> notices_;

  Loader* loader_ = nullptr;
  uint64_t fed_bytes_ = 0;
  bool is_link_slower_ = false;
  bool has_begun_ = false, is_loaded_ = false, is_proven_ = false, has_ended_ = false;
  std::future<void> early_;  // It comes last, so that it ends first.
};

}  // namespace vmroam
