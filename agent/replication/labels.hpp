// Keeps one VM's snapshots and branches on this machine: pins each, fetches its map and its blocks, and then enters
// this machine as a holder. It lives on the loop.
#pragma once

#include "agent/replication/puller.hpp"

namespace vmroam {

class Labels {
 public:
  Labels(const Services& services, Replica& replica, Puller& puller);

  // Call it as soon as the VM's record has changed, before anything can drop blocks that a new label needs.
  void follow_record();
  // The pinned checkpoint of a label, by its id; or null.
  CheckpointPtr find(const CheckpointId& id) const;
  void note_arrival(const std::vector<Piece>& pieces);

  void wake() {
    if (!lacking_.empty() || stale_) alarm_.soon();
  }
  void look_again();

 private:
  struct Lacking {
    Shortfall shortfall;
    std::map<MachineId, Sector> cursors;
  };

  // For a map. Each has its own, so that one that nobody has holds up no other.
  struct Search {
    size_t failures = 0;
    Instant next;
  };

  void step();
  void reconcile(const VmRecord& record);
  void fetch_map(LabelId id, const Label& label);
  void pull(const Label& label, Lacking& lacking);
  void enter_as_holder();

  const Services services_;
  Replica& replica_;
  Puller& puller_;
  bool stale_ = true;
  std::map<LabelId, CheckpointId> checked_;  // what we have looked at since we started
  std::map<LabelId, Lacking> lacking_;
  std::map<LabelId, CheckpointId> whole_;  // to be entered, after a sync
  bool fetching_ = false;
  bool syncing_ = false;
  std::map<LabelId, Search> searches_;
  Alarm alarm_;
  Alarm retry_alarm_;
  Lifetime lifetime_;
};

}  // namespace vmroam
