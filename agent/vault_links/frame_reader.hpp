// Gets pieces out of one vault's packs into the store. It lives on the loop.
//
// A frame holds more than most requests want, and its neighbours are asked for next. So requests share the frames that
// are on their way, and the last ones are kept.
#pragma once

#include <deque>

#include "agent/store/store.hpp"
#include "agent/transfer/block_source.hpp"
#include "agent/vault_links/link.hpp"

namespace vmroam {

class FrameReader {
 public:
  FrameReader(Loop& loop, Store& store, VaultLink& link);

  // Does what BlockSource::fetch() describes.
  void fetch(const FetchRequest& wanted, BlockSource::Done done) { begin(wanted, true, std::move(done)); }

 private:
  using FrameKey = std::pair<vault::ObjectId, uint32_t>;
  using FramePtr = std::shared_ptr<const Bytes>;
  struct Request;
  using RequestPtr = std::shared_ptr<Request>;

  // Frames that follow each other in a pack, and come with one request.
  struct Span {
    vault::PackPtr pack;
    uint32_t first = 0;
    uint32_t count = 0;
  };

  struct Awaited {
    bool is_urgent = false;
    bool is_started = false;
    std::vector<RequestPtr> requests;
  };

  // The last frames, up to a size.
  class KeptFrames {
   public:
    void add(const FrameKey& key, const FramePtr& data);
    FramePtr find(const FrameKey& key) const { return frames_.contains(key) ? frames_.at(key) : nullptr; }

   private:
    std::map<FrameKey, FramePtr> frames_;
    std::deque<FrameKey> order_;
    uint64_t bytes_ = 0;
  };

  // Background spans wait for the limit, and for each other.
  struct Lane {
    std::deque<Span> queued;
    size_t running = 0;
  };

  FramePtr kept(const FrameKey& key) const { return used_.find(key) ? used_.find(key) : unused_.find(key); }
  void begin(const FetchRequest& wanted, bool may_fetch_sources, BlockSource::Done done);
  // Queues a frame, unless it is on its way soon enough for that priority.
  Awaited& ask_for(const vault::PackPtr& pack, uint32_t frame, Priority priority);
  // Drops the first frames of the background that a reader has asked for meanwhile. Returns whether any are left.
  bool trim_background();
  void step();
  void start(Lane& lane);
  void arrive(const FrameKey& key, const FramePtr& data, bool was_interrupted);
  void finish(const RequestPtr& request);
  void fetch_sources(const RequestPtr& request);
  void confirm_damage(const Span& frame);

  Loop& loop_;
  Store& store_;
  VaultLink& link_;
  std::map<FrameKey, Awaited> awaited_;
  KeptFrames used_;
  KeptFrames unused_;  // These were fetched ahead. The flow of the others must not push them out.
  Lane urgent_, background_;
  Instant next_background_;
  bool is_confirming_ = false;
  Timer timer_;
  Timer idle_timer_;
};

}  // namespace vmroam
