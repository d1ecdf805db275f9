// What kind of link leads to each peer, by measurement or by the user's word. It lives on the loop.
#pragma once

#include "common/link/mesh.hpp"
#include "policies/schedule.hpp"

namespace vmroam {

// What `vmctl peer set` sets.
struct PeerSettings {
  std::optional<LinkKind> link;
  uint64_t limit_bytes_per_second = 0;  // on background data, each way; 0 for none
  std::string address;
};

// What the operating system says of this machine.
struct MachineState {
  bool metered = false;  // its network; that holds for each link whose kind the user has not set
  PowerState power = PowerState::usual;
  bool operator==(const MachineState&) const = default;
};

class Links {
 public:
  static constexpr const char* kSchema =
      "CREATE TABLE peer_settings (id INTEGER PRIMARY KEY, link INTEGER NOT NULL, rate_limit INTEGER NOT NULL,"
      " address BLOB NOT NULL);";

  Links(Loop& loop, RecordDatabase& database, Catalog& catalog, Mesh& mesh);

  PeerSettings settings(MachineId peer) const;
  void set(MachineId peer, const PeerSettings& settings);
  const MachineState& machine_state() const { return machine_state_; }
  void set(const MachineState& machine_state);
  // True when the peers in reach know our settings, and we theirs and the kind of each link.
  bool settled() const;

  // In effect. Metering and limits hold if either end asks for them.
  LinkKind kind(MachineId peer) const;
  uint64_t limit(MachineId peer) const;
  // The machines in reach whose links are known: by kind of link, and then the nearest first.
  std::vector<Neighbour> neighbours(VmId vm) const;
  void note_bulk(MachineId peer, uint64_t bytes, bool backlogged);

  Signal<> changed;

 private:
  struct Link {
    PeerSettings settings;
    std::optional<PeerSettings> theirs;
    RouteId route = RouteId::none;
    LinkClassifier classifier;
    LinkKind measured = LinkKind::wan;
    uint64_t revision = 1;  // of our settings
    uint64_t sent_revision = 0;
    uint64_t repeated_revision = 0;  // the last one that only repeated the one before
    Instant repeat_at = kNever;
    bool is_sending = false;
  };

  // Our own end of it.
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
