// The members of the fleet, and talking to them. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"
#include "agent/links/channels.hpp"

namespace vmroam {

// Another member, as this machine sees it.
struct Contact {
  Member member;
  std::string machine;  // the name of the machine that it runs on
  bool is_in_reach = false;
  bool is_relayed = false;
  LinkKind link = LinkKind::wan;
  PeerSettings settings;
  uint64_t limit_bytes_per_second = 0;  // in effect, whichever end has set it
  Duration round_trip{};
  Routes::Traffic traffic;
  std::optional<WallTime> last_heard;
  std::string trouble;  // why it cannot be used though it answers, or ""

  // Returns the addresses that this machine dials.
  std::vector<std::string> addresses() const {
    return settings.address.empty() ? member.addresses : std::vector{settings.address};
  }
};

class FleetApi : public CoreApi {
 public:
  explicit FleetApi(const CoreApi& api) : CoreApi(api) {}

  // Returns this machine's id, without waiting for the loop.
  MachineId self() const;
  std::string name_of(MachineId machine) const;
  // Returns all machines, this one too, in the order of their names.
  std::vector<Member> machines() const;
  std::optional<Member> directory() const;
  // Returns the other members: the directory first, and then the machines in the order of their names.
  std::vector<Contact> contacts() const;
  // Returns one of them. Throws if it has been removed.
  Contact contact(MachineId peer) const;
  bool is_in_reach(MachineId member) const;

  // Returns when each machine that counted as in reach has answered, or no longer counts.
  void probe(Reporter& reporter) const;
  // Gives the others a moment to answer an agent that has just started, and to bring its maps up to date.
  void await_first_contact(bool needs_directory, Reporter& reporter) const;
  // Waits until the members in reach know all that we do, of the fleet and of all that is written to `vm`. It gives up
  // in silence after a few seconds, since gossip goes on anyway.
  void spread_changes(Reporter& reporter, VmId vm = VmId::none) const;

  // Sends a request, and returns the reply or throws the peer's error. It asks again for as long as the peer does not
  // answer, for kReachTimeout in all.
  wire::Message request(MachineId peer, const wire::Message& message, Reporter& reporter, Duration timeout = 3s) const;
  // Opens a channel to a peer. Throws if too many are open.
  std::shared_ptr<Channel> open_channel(MachineId peer, BulkMessages::TrafficClass traffic_class) const;

  // Replaces the user's settings for the link to a peer.
  void set_link(MachineId peer, const PeerSettings& settings) const;
  // Waits a moment for a connection to the peer that needs no relay.
  void await_own_route(MachineId peer, Reporter& reporter) const;
  // Takes a machine out of the fleet for good, and with it the directory if it runs that.
  void remove(MachineId machine) const;
  // Puts a new directory in the place of all others.
  void adopt_directory(const Member& directory) const;
};

}  // namespace vmroam
