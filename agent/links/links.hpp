// What kind of link leads to each peer, by measurement or as the user has set it. It lives on the loop.
#pragma once

#include "common/link/mesh.hpp"
#include "policies/schedule.hpp"

namespace vmroam {

// What `vmctl peer set` sets.
struct PeerSettings {
  std::optional<LinkKind> link;         // If it is unset, the kind is measured.
  uint64_t limit_bytes_per_second = 0;  // It holds for background data, each way; 0 means none.
  std::string address;                  // If it is not empty, the peer is dialled only there.
};

// What the operating system says of this machine.
struct MachineState {
  bool metered = false;  // Its network is metered, and so is each link whose kind the user has not set.
  PowerState power = PowerState::usual;
  bool operator==(const MachineState&) const = default;
};

class Links {
 public:
  static constexpr const char* kSchema =
      "CREATE TABLE peer_settings (id INTEGER PRIMARY KEY, link INTEGER NOT NULL, rate_limit INTEGER NOT NULL,"
      " address BLOB NOT NULL);";

  Links(Loop& loop, RecordDatabase& database, Catalog& catalog, Mesh& mesh);

  // Returns what the user has set on this machine for `peer`.
  PeerSettings settings(MachineId peer) const;
  // Saves those settings durably, applies them, and tells the peer.
  void set(MachineId peer, const PeerSettings& settings);
  const MachineState& machine_state() const { return machine_state_; }
  // Applies a new state of this machine, and tells the peers.
  void set(const MachineState& machine_state);
  // Returns whether the peers in reach know our settings, and we theirs and the kind of each link.
  bool are_kinds_known() const;

  // These return the kind and the limit in effect, which is in bytes a second or 0. Metering and limits hold if either
  // end asks for them.
  LinkKind kind(MachineId peer) const;
  uint64_t limit(MachineId peer) const;
  // Returns the machines in reach whose links are known, with their reports on `vm`: by kind of link, and then the
  // nearest first.
  std::vector<Neighbour> neighbours(VmId vm) const;
  // Notes bulk data that has crossed; see LinkClassifier::note_bulk().
  void note_bulk(MachineId peer, uint64_t bytes, bool backlogged);

  // Fires when a link's kind or limit, or the set of neighbours, may have changed.
  Signal<> changed;

 private:
  struct Link {
    PeerSettings settings;
    std::optional<PeerSettings> theirs;
    RouteId route = RouteId::none;
    LinkClassifier classifier;
    LinkKind measured = LinkKind::wan;
    uint64_t revision = 1;  // It counts changes of our settings.
    uint64_t sent_revision = 0;
    uint64_t repeated_revision = 0;  // This is the last revision that only repeated the one before.
    Instant repeat_at = kNever;
    bool is_sending = false;
  };

  // Returns the kind that our own end has chosen, if any.
  std::optional<LinkKind> chosen_kind(const Link& link) const;
  void fill_settings(const Link& link, wire::Message& out) const;
  bool is_known(MachineId peer) const;
  void reclassify(Link& link);
  void send_settings();

  Loop& loop_;
  RecordDatabase& database_;
  Catalog& catalog_;
  Mesh& mesh_;
  std::map<MachineId, Link> links_;
  MachineState machine_state_;
  Timer timer_;
};

}  // namespace vmroam
