// Gets named pieces from a named holder into the store, and knows what is on its way. It lives on the loop.
// What to fetch and from whom is its callers' business, and so is asking again.
#pragma once

#include "agent/links/bulk_messages.hpp"
#include "agent/store/hash_index.hpp"
#include "agent/store/store.hpp"

namespace vmroam {

// The values are those of Fetch in messages.proto.
enum class Priority { miss, ahead, background };

// Deduplication costs a round trip, which what is needed soon cannot spare.
enum class Deduplication { off, on };

class Fetcher {
 public:
  Fetcher(Loop& loop, Mesh& mesh, Links& links, BulkMessages& bulk_messages, Store& store, HashIndex& hashes);

  void fetch(MachineId peer, std::vector<Piece> pieces, Priority priority,
             Deduplication deduplication = Deduplication::off);

  // The parts of `piece` that someone who wants it with this priority should ask for. A miss shares a background fetch
  // that will be quick, and does not wait for one that is queued on a slow link.
  std::vector<SectorRange> unrequested(const Piece& piece, Priority priority) const;
  // The parts that `peer` has not lately failed to deliver.
  std::vector<SectorRange> unrefused(MachineId peer, const Piece& piece) const;

  // How much the next request to `peer` may ask for; 0 if enough is on its way.
  uint64_t room_bytes(MachineId peer, Priority priority) const;
  double bytes_per_second(MachineId peer) const;
  // Why fetched data cannot be stored. Meanwhile peers have no room, so that little is fetched only to be thrown away.
  const Outcome& trouble() const { return trouble_; }

  // They are in the store, though not yet durable.
  Signal<const std::vector<Piece>&> arrived;
  // A request ended. The argument says that it left something unfetched, or that refusals were forgotten.
  Signal<bool> ended;

 private:
  struct Request;
  using RequestPtr = std::shared_ptr<Request>;

  struct Source {
    std::array<uint64_t, 3> outstanding_bytes{};
    RateMeter rate;
    Instant last_miss_reply;
    PieceSet refused;
    Instant refused_until;
  };

  void send(const RequestPtr& request);
  void take(const Incoming& incoming);
  void take_hashes(const RequestPtr& request, const Incoming& incoming);
  void take_data(const RequestPtr& request, const Incoming& incoming);
  void end(const RequestPtr& request, const std::vector<Piece>& stored);
  Instant deadline_of(const Request& request) const;
  void expire();
  void review_trouble();

  Loop& loop_;
  Mesh& mesh_;
  Links& links_;
  BulkMessages& bulk_messages_;
  Store& store_;
  HashIndex& hashes_;
  uint64_t last_id_;
  std::map<uint64_t, RequestPtr> awaited_;
  PieceSet prompt_, slow_;  // on their way
  std::map<MachineId, Source> sources_;
  Outcome trouble_;
  Timer trouble_timer_;
  Timer timer_;
};

// Gathers pieces into requests for as long as the peer has room, and sends the last when it is destroyed.
class FetchBatch {
 public:
  FetchBatch(Fetcher& fetcher, MachineId peer, Priority priority, Deduplication deduplication,
             uint64_t max_request_bytes = UINT64_MAX);
  FetchBatch(const FetchBatch&) = delete;
  FetchBatch& operator=(const FetchBatch&) = delete;
  ~FetchBatch() { send(); }

  // Leaves out what is on its way or was refused. Returns false if the room ran out first.
  bool add(const Piece& piece);
  bool has_room() const { return room_bytes_ != 0; }

 private:
  void send();

  Fetcher& fetcher_;
  const MachineId peer_;
  const Priority priority_;
  const Deduplication deduplication_;
  const uint64_t max_request_bytes_;
  uint64_t room_bytes_ = 0;
  std::vector<Piece> pieces_;
  PieceSet gathered_;
};

}  // namespace vmroam
