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

// The values are those of MapRequest in messages.proto.
enum class MapPurpose { follow, transfer, view, label };

class MapExchange {
 public:
  // The durable checkpoint to offer for a purpose, or null.
  using Source = std::function<CheckpointPtr(VmId, MapPurpose, const CheckpointId& wanted)>;
  using Done = std::function<void(const CheckpointPtr& checkpoint)>;

  MapExchange(Loop& loop, Mesh& mesh, Catalog& catalog, Source source);

  // `done` gets null if it fails. Null `bases` are ignored.
  void fetch(MachineId peer, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases, Done done,
             const CheckpointId& wanted = {});

  // The nearest member in reach that has a newer map of the main history than `have`, or none.
  MachineId best_to_follow(VmId vm, const Mark& have) const;

  // A checkpoint that we lately gave somebody to view, or null.
  CheckpointPtr lately_viewed(const CheckpointId& id) const;

 private:
  struct Download;
  using OfferKey = std::tuple<MachineId, VmId, MapPurpose>;

  void serve(const Incoming& incoming);
  void request_page(const std::shared_ptr<Download>& download);
  void release_offers();
  CheckpointPtr offered(MachineId peer, VmId vm, MapPurpose purpose) const;

  Loop& loop_;
  Mesh& mesh_;
  Catalog& catalog_;
  Source source_;
  // What we last gave each peer. Holding on to a checkpoint is what keeps its blocks.
  std::map<OfferKey, CheckpointPtr> offers_;
  // Kept, whatever becomes of the link, until the viewer's report has had time to ask for more.
  std::deque<std::pair<Instant, CheckpointPtr>> views_;
  Timer release_timer_;
};

}  // namespace vmroam
