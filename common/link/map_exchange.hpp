// Carries checkpoints' maps between members, as the difference from one that the receiver has. It lives on the loop.
//
// A map never arrives ahead of the snapshots and branches that its sender knows of. Else the receiver might go on to
// it, and let go of blocks of which it has the only copy for one of those.
#pragma once

#include <deque>

#include "common/fleet/catalog.hpp"
#include "common/link/mesh.hpp"
#include "common/model/checkpoint.hpp"

namespace vmroam {

namespace wire {
class MapRequest;
}

// Why a map is wanted: to follow the latest checkpoint, to transfer a complete one, to read a view, or to keep a label.
// The values are those of MapRequest in messages.proto.
enum class MapPurpose { follow, transfer, view, label };

class MapExchange {
 public:
  // Returns the durable checkpoint to offer for a purpose, or null.
  using Source = std::function<CheckpointPtr(VmId, MapPurpose, const CheckpointId& wanted)>;
  // Returns the checkpoints that this member keeps of a VM.
  using Kept = std::function<std::vector<CheckpointPtr>(VmId)>;
  using Done = std::function<void(const CheckpointPtr& checkpoint)>;

  // Starts to answer other members' requests with what `source` gives.
  MapExchange(Loop& loop, Mesh& mesh, Catalog& catalog, Source source, Kept kept);

  // Fetches a checkpoint from `peer`, as the difference from one of `bases`, of which null ones are ignored. `wanted`
  // is passed to the peer's Source. `done` gets the checkpoint, or null if the fetch fails.
  void fetch(MachineId peer, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases, Done done,
             const CheckpointId& wanted = {});

  // Returns the member in reach that has the newest map of the main history, and the nearest of several, or none if no
  // map is newer than `have`.
  MachineId best_to_follow(VmId vm, const Mark& have) const;

  // Returns a checkpoint that we lately gave somebody to view, or null.
  CheckpointPtr lately_viewed(const CheckpointId& id) const;

 private:
  struct Download;
  using OfferKey = std::tuple<MachineId, VmId, MapPurpose>;

  void serve(const Incoming& incoming);
  std::pair<CheckpointId, CheckpointPtr> choose_base(const wire::MapRequest& request, const Checkpoint& checkpoint,
                                                     const CheckpointPtr& previous) const;
  void request_page(const std::shared_ptr<Download>& download);
  void release_offers();
  CheckpointPtr offered(MachineId peer, VmId vm, MapPurpose purpose) const;

  Loop& loop_;
  Mesh& mesh_;
  Catalog& catalog_;
  Source source_;
  Kept kept_;
  // What we last gave each peer. Holding on to a checkpoint is what keeps its blocks.
  std::map<OfferKey, CheckpointPtr> offers_;
  // What choose_base() has said for those of them that have more pages.
  std::map<OfferKey, std::pair<CheckpointId, CheckpointPtr>> bases_;
  // Kept, whatever becomes of the link, until the viewer's report has had time to ask for more.
  std::deque<std::pair<Instant, CheckpointPtr>> views_;
  Timer release_timer_;
};

}  // namespace vmroam
