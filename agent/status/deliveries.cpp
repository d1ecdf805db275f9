#include "agent/status/deliveries.hpp"

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {

std::vector<Delivery> Deliveries::due() const {
  std::vector<Delivery> deliveries;
  for (const VmRecord* record : catalog_.vms()) {
    const Replica& replica = replication_.at(record->id).replica;
    const bool is_ours = record->term.primary == catalog_.self();
    const Mark goal = mark_of(is_ours ? replica.durable_latest() : replica.durable_complete());
    for (const Neighbour& peer : links_.neighbours(record->id)) {
      if (goal.belongs_to(record->term) && peer.link != LinkKind::metered && !catalog_.is_cache(peer.id))
        deliveries.push_back({record->id, peer.id, goal});
    }
  }
  return deliveries;
}

void Deliveries::request(const Delivery& delivery) const {
  wire::Message request;
  request.mutable_sync()->set_vm(number(delivery.vm));
  encode(delivery.goal, request.mutable_sync()->mutable_goal());
  mesh_.send(delivery.peer, Lane::urgent, request);
}

bool Deliveries::is_over(const Delivery& delivery) const {
  const Report* report = catalog_.report(delivery.vm, delivery.peer);
  return catalog_.vm(delivery.vm) == nullptr || !mesh_.reachable(delivery.peer) ||
         (report != nullptr && !report->trouble.empty()) ||
         replication_.has_all(delivery.vm, delivery.peer, delivery.goal);
}

uint64_t bytes_to_deliver(const BlockLocations& vm, MachineId peer) {
  if (!vm.current) return 0;
  const uint64_t behind = vm.bytes_missing_on(peer);
  return behind - std::min(behind, vm.holders().bytes_not_held({peer}, vm.missing));
}

}  // namespace vmroam
