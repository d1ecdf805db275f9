// Keeps every reachable member's catalog up to date with ours. It lives on the loop.
#pragma once

#include "common/fleet/catalog.hpp"
#include "common/link/mesh.hpp"

namespace vmroam {

class Gossip {
 public:
  Gossip(Loop& loop, Mesh& mesh, Catalog& catalog);

  // Sends what is waiting now, not at the link's usual pace.
  void send_now();
  // Notes that `peer` waits for our progress, of which it might otherwise hear late in a large fleet.
  void attend(MachineId peer);
  // Returns whether the members in reach have acknowledged all that we knew at the last send_now(), apart from other
  // members' reports.
  bool is_acknowledged() const;
  // Returns whether `peer` has told us all that it knew when it came into reach.
  bool heard_from(MachineId peer) const;

 private:
  struct Unsent {
    Instant due;
    uint64_t change = 0;  // The peer has lacked it since this change of ours; 0 if nobody waits for it.
  };

  struct Peer {
    std::map<RecordKey, Unsent> unsent;
    std::map<RecordKey, Unsent> in_flight;
    Instant last_sent;
    Instant waits_until;
    bool heard = false;
  };

  void note_change(const RecordKey& key, MachineId source);
  void note_session(MachineId id);
  void receive(const Incoming& incoming);
  void step();
  void send(MachineId id, Peer& peer);
  bool needs_progress(MachineId peer, VmId vm) const;
  bool is_foreign_report(const RecordKey& key) const;

  Loop& loop_;
  Mesh& mesh_;
  Catalog& catalog_;
  std::map<MachineId, std::shared_ptr<Peer>> peers_;  // These are the members in reach.
  bool merging_ = false;                              // What changes now is another member's news.
  uint64_t changes_ = 1;
  uint64_t awaited_change_ = 0;
  Timer timer_;
};

}  // namespace vmroam
