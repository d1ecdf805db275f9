// Decides what is sent when, and by whom. Receivers pull, so all but cut_interval() and successors() are a receiver's
// decisions. "Far" means across a WAN.
#pragma once

#include <optional>
#include <vector>

#include "common/model/records.hpp"
#include "policies/link_kind.hpp"

namespace vmroam {

// A machine in reach, or another holder of blocks.
struct Neighbour {
  MachineId id = MachineId::none;
  LinkKind link = LinkKind::wan;
  Duration round_trip{};
  const Report* report = nullptr;  // This is its report on the VM in question, if it has made one.
};

// Returns the least time between two checkpoints of a VM that is being written.
Duration cut_interval(const std::vector<Neighbour>& neighbours);

// One machine's view of one VM that it is behind on.
struct Lag {
  MachineId self = MachineId::none;
  MachineId primary = MachineId::none;
  Mark complete;                  // This is our newest complete checkpoint.
  bool eager = false;             // Someone here waits for it to catch up.
  bool transferring_far = false;  // A transfer over the WAN is under way.
  Duration since_last_change{};
  Duration behind_for{};
  Duration gateway_idle_for{};  // The site's gateway has got nothing done for this long.
  Duration max_lag{};
};

// Returns whether this machine reaches, over a WAN, one that may have or get news.
bool can_fetch_far(const Lag& lag, const std::vector<Neighbour>& neighbours);

// Returns the one machine of our site that fetches over the WAN, or none if none can.
MachineId site_gateway(const Lag& lag, const std::vector<Neighbour>& neighbours);

// Returns how long it is until the data should cross the WAN, or zero if it should now.
Duration far_fetch_due_in(const Lag& lag, const std::vector<Neighbour>& neighbours);

// A gateway that gets nothing done for this long, though data is due, is passed over.
constexpr Duration kGatewayTimeout = 20s;

// Returns the neighbours to pull from now. They keep their order.
std::vector<Neighbour> pull_sources(const Lag& lag, const std::vector<Neighbour>& neighbours);

// Returns the source whose complete checkpoint to aim for next, if any has a newer one of the main history.
std::optional<Neighbour> transfer_source(const Mark& complete, const Term& term, const std::vector<Neighbour>& sources);

// Returns who should get a VM from a primary that is going down, best first. That is nobody, unless `latest` is
// complete elsewhere.
std::vector<MachineId> successors(const Mark& latest, const std::vector<const Report*>& others,
                                  const std::vector<Neighbour>& neighbours, MachineId directory_machine);

struct RequestSizes {
  uint64_t request_bytes = 0;
  uint64_t outstanding_bytes = 0;
};

// Returns the size of one request for blocks, and how much to have asked for at once, to keep the sender busy. `limit`
// is in bytes a second, or 0 for none.
RequestSizes request_sizes(LinkKind link, Duration round_trip, double bytes_per_second, uint64_t limit);

}  // namespace vmroam
