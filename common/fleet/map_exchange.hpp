// Carries checkpoints' maps between members, as the difference from one that the receiver has. It lives on the loop.
#pragma once

#include "common/checkpoint.hpp"
#include "common/fleet/catalog.hpp"
#include "common/link/mesh.hpp"

namespace vmroam {

// The values are those of MapRequest in messages.proto.
enum class MapPurpose { follow, transfer, view };

class MapExchange {
 public:
  // The durable checkpoint to offer for a purpose, or null.
  using Source = std::function<CheckpointPtr(VmId, MapPurpose)>;
  using Done = std::function<void(const CheckpointPtr& checkpoint)>;

  MapExchange(Loop& loop, Mesh& mesh, Catalog& catalog, Source source);

  // `done` gets null if it fails. Null `bases` are ignored.
  void fetch(MachineId peer, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases, Done done);

  // The nearest member in reach that has a newer map of the main history than `have`, or none.
  MachineId best_to_follow(VmId vm, const Mark& have) const;

  // What we last gave `peer` for that purpose. Holding on to it is what keeps its blocks.
  CheckpointPtr offered(MachineId peer, VmId vm, MapPurpose purpose) const;

 private:
  struct Download;
  using OfferKey = std::tuple<MachineId, VmId, MapPurpose>;

  void serve(const Incoming& incoming);
  void request_page(const std::shared_ptr<Download>& download);
  void release_offers();

  Mesh& mesh_;
  Catalog& catalog_;
  Source source_;
  std::map<OfferKey, CheckpointPtr> offers_;
  Alarm release_alarm_;
};

}  // namespace vmroam
