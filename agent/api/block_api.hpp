// Making a VM's checkpoints, and getting their maps and blocks from wherever they are. core_api.hpp says how it may be
// used. What is here already can be read from the Store, which is safe on any thread.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class BlockApi : public CoreApi {
 public:
  explicit BlockApi(const CoreApi& api) : CoreApi(api) {}

  // A primary may have gigabytes to sync before it answers.
  static constexpr Duration kCheckpointTimeout = 2min;

  // Returns when all that is written here so far is a durable checkpoint.
  Mark checkpoint(VmId vm) const;
  // Calls `work` with the VM's term. If another term is heard of meanwhile, it calls it again with that one, unless it
  // has failed for any reason but a machine out of reach.
  void under_one_term(VmId vm, const std::function<void(const Term&)>& work) const;
  // Has the term's primary make a checkpoint of all that is written so far, and returns when its map, or a newer one,
  // is here. Call it within under_one_term().
  Mark await_map_of(VmId vm, const Term& term, Reporter& reporter) const;
  // Does the same with whichever machine is primary.
  Mark await_newest_map(VmId vm, Reporter& reporter) const;
  // Does the same, and returns the latest checkpoint.
  CheckpointPtr fresh_checkpoint(VmId vm, Reporter& reporter) const;
  // Returns when the map of `mark`, or a newer one, is here.
  void await_map(VmId vm, const Mark& mark) const;

  // Returns when all of `range` is here. Throws once some of it has been out of reach for too long.
  void fetch_all(const View& view, SectorRange range, Reporter& reporter) const;
  // Gets what the machines in reach have of these pieces, and does not mind the rest.
  void fetch_what_there_is(VmId vm, const std::vector<Piece>& pieces) const;
  // Reads `range`, and first fetches what is not here or is damaged.
  Bytes read(const View& view, SectorRange range) const;
  // Reads all blocks again that have been set aside as damaged, and takes back those that are good after all.
  void reread_damaged() const;

  // Throws if `machine` is a cache.
  void require_full_replica(MachineId machine) const;
  // Returns when `machine` has all that is written so far, and says how many bytes it had to fetch.
  uint64_t sync(VmId vm, MachineId machine, Reporter& reporter) const;

 private:
  Mark parked_mark(VmId vm, const Term& term, Reporter& reporter) const;
  uint64_t bytes_to_sync(VmId vm, MachineId machine, Instant& last_unblocked) const;
};

// Calls `take` with all of `pieces`, a few megabytes at a time.
void in_batches(const std::vector<Piece>& pieces, const std::function<void(const std::vector<Piece>&)>& take);

}  // namespace vmroam
