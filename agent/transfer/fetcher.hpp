// Gets named pieces from named holders into the store, through whichever source each holder belongs to, and keeps track
// of what is on its way and what was refused. Its callers decide what to fetch from whom, and when to ask again. It
// lives on the loop.
#pragma once

#include "agent/store/store.hpp"
#include "agent/transfer/block_source.hpp"
#include "policies/holders.hpp"

namespace vmroam {

class Fetcher {
 public:
  // Begins with one source. `first` also gets the requests for a holder that no source has any more, and lets them
  // fail.
  Fetcher(Loop& loop, const Store& store, BlockSource& first);

  // Adds a source, which must outlive the loop's last task.
  void add_source(BlockSource& source);

  // Returns the holders of all sources, whether they are in reach or not.
  std::vector<Holder> holders() const;
  // Returns whether `holder` is one of them, and in reach.
  bool is_in_reach(MachineId holder) const;
  // Returns the holders of all sources that can be asked now: by kind of link, and then the nearest first.
  std::vector<Neighbour> holders_in_reach(VmId vm) const;
  // Returns the holders of all sources that have proved, at `since` or later, that they are in reach.
  std::vector<MachineId> holders_heard_since(Instant since) const;
  // Returns what the holders of all sources are known to have of the VM, whether they are in reach or not.
  std::vector<const Report*> reports(VmId vm) const;
  // Returns whether a holder is known to have all of a checkpoint, as BlockSource::has_all_of() describes.
  bool has_all_of(MachineId holder, VmId vm, const CheckpointId& checkpoint) const {
    return source_of(holder).has_all_of(holder, vm, checkpoint);
  }
  // Returns the holder in reach that has the newest map of the main history, or none if no map is newer than `have`.
  MachineId best_to_follow(VmId vm, const Mark& have) const;

  // Begins a request. `arrived` and `ended` tell how it went.
  void fetch(FetchRequest request);
  // Gets a checkpoint's map from the holder, as MapExchange::fetch() describes.
  void fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                 MapExchange::Done done, const CheckpointId& wanted = {});
  // Has the holder keep a checkpoint's blocks, as BlockSource::keep() describes.
  void keep(MachineId holder, VmId vm, const CheckpointId& checkpoint, BlockSource::Kept done) {
    source_of(holder).keep(holder, vm, checkpoint, std::move(done));
  }

  // Returns the parts of `piece` that someone who wants it with this priority should ask for. A miss shares a
  // background fetch that will be quick, and does not wait for one that is queued on a slow link.
  std::vector<SectorRange> unrequested(const Piece& piece, Priority priority) const;
  // Returns the first sector from `from` on at which a background pull finds something in `wanted` to ask for, or
  // kAddressEnd.
  Sector first_unrequested(const ExtentMap& wanted, Sector from) const;
  // Returns the parts of `piece` that `holder` has not lately failed to deliver.
  std::vector<SectorRange> unrefused(MachineId holder, const Piece& piece) const;
  // Returns how much the next request to `holder` may ask for, which is 0 if enough is on its way.
  uint64_t room_bytes(MachineId holder, Priority priority) const;
  // Returns how fast blocks have lately come from `holder`.
  double bytes_per_second(MachineId holder) const;
  // Returns why fetched data cannot be stored, if it cannot. Meanwhile holders have no room, so that little is fetched
  // only to be thrown away.
  const Outcome& trouble() const { return trouble_; }

  // Fires with pieces that are now in the store, though not yet durable.
  Signal<const std::vector<Piece>&> arrived;
  // Fires when a request has ended. The argument says that it left something unfetched, or that refusals were
  // forgotten.
  Signal<bool> ended;
  // Fires when a holder has come into reach or has gone, or its link has changed.
  Signal<> holders_changed;

 private:
  struct HolderState {
    std::array<uint64_t, 3> outstanding_bytes{};  // There is a count for each priority.
    RateMeter rate;
    PieceSet refused;
    Instant refused_until;
  };

  BlockSource& source_of(MachineId holder) const;
  void end(const FetchRequest& request, bool is_slow, const FetchResult& result);
  void note_store_error(const Error& error);
  void forget_refusals();
  void review_trouble();

  Loop& loop_;
  const Store& store_;
  std::vector<BlockSource*> sources_;
  PieceSet prompt_, slow_;  // These pieces are on their way.
  std::map<MachineId, HolderState> holders_;
  Outcome trouble_;
  Timer trouble_timer_;
  Timer refusal_timer_;
};

// Gathers pieces into requests for as long as one holder has room, and sends the last when it is destroyed.
class FetchBatch {
 public:
  FetchBatch(Fetcher& fetcher, MachineId holder, Priority priority, Deduplication deduplication,
             uint64_t max_request_bytes = UINT64_MAX);
  FetchBatch(const FetchBatch&) = delete;
  FetchBatch& operator=(const FetchBatch&) = delete;
  ~FetchBatch() { send(); }

  // Asks for the piece, less what is on its way or was refused. Returns false if the room ran out first.
  bool add(const Piece& piece);
  bool has_room() const { return room_bytes_ != 0; }

 private:
  void send();

  Fetcher& fetcher_;
  const MachineId holder_;
  const Priority priority_;
  const Deduplication deduplication_;
  const uint64_t max_request_bytes_;
  uint64_t room_bytes_ = 0;
  std::vector<Piece> pieces_;
  PieceSet gathered_;
};

}  // namespace vmroam
