// Keeps connections to the fleet's members alive, and knows which of them work. It lives on the loop.
//
// Both ends dial, each lane separately, and either end's connection serves both. A route works while it answers pings.
// A member is in reach while any route to it works; a "session" is one unbroken stretch of that.
#pragma once

#include "common/fleet/catalog.hpp"
#include "common/link/incarnations.hpp"
#include "common/link/transport.hpp"

namespace vmroam {

namespace wire {
class Message;
class Ping;
}  // namespace wire

constexpr uint32_t kProtocolVersion = 1;

// Each lane has connections of its own, so that misses and control never queue behind bulk data.
enum class Lane { urgent, bulk };

class Routes {
 public:
  struct Traffic {
    uint64_t sent_bytes = 0;
    uint64_t received_bytes = 0;
    uint64_t sent_messages = 0;
  };

  Routes(Loop& loop, Transport& transport, Catalog& catalog);

  // Makes us dial `peer` at `address` and nowhere else. "" undoes it.
  void set_address(MachineId peer, const std::string& address);
  // Sets the function that says where to dial a peer that no direct route reaches.
  void set_relay(std::function<std::string(MachineId, Lane)> address_of) { relay_ = std::move(address_of); }
  // Sets the keys that may connect without being members. Their messages go to `visited`.
  void set_visitors(std::set<PublicKey> keys);
  // Tells all that we are going, and stops answering.
  void leave();

  // Returns whether any route to `peer` works. A machine that died a moment ago still counts as in reach.
  bool reachable(MachineId peer) const;
  // Pings every member now. To be sure that one is alive, call this and wait for has_answered_since().
  void probe();
  // Returns whether `peer` is in reach, and has answered a ping that was sent at or after `since`.
  bool has_answered_since(MachineId peer, Instant since) const;
  // Returns whether the route in use goes through the directory.
  bool relayed(MachineId peer) const;
  // Returns whether the route in use is one that we dialled where we now would, and has been measured.
  bool has_own_route(MachineId peer) const;
  // Returns the round trip without queueing, which is the least of the last few samples. An unknown one is very long.
  Duration round_trip(MachineId peer) const;
  bool works(RouteId route) const { return routes_.contains(route) && routes_.at(route).works; }
  // Returns the route in use for a lane, or none.
  RouteId best(MachineId peer, Lane lane) const;
  // Returns the bytes that this process has exchanged with `peer`.
  Traffic traffic(MachineId peer) const;
  // Returns why we cannot talk to a peer that answers, or "".
  std::string trouble(MachineId peer) const;
  // Returns a sentence for the user while another machine uses this one's key, and otherwise "". The others then talk
  // to neither.
  std::string duplicate_key_trouble() const;

  // Sends on `route` if it still works, and otherwise on the best that does. Returns false if none took it.
  bool send(MachineId peer, Lane lane, RouteId route, wire::Message& message, ByteView payload);
  // Answers a visitor. Call it from a listener of `visited`, after which the route is closed.
  void send_to_visitor(RouteId route, wire::Message& message);

  // Fires when a session begins or ends; after a peer's quick restart, it fires for both.
  Signal<MachineId> session_changed;
  // Fires with each round trip that is measured on the route in use.
  Signal<MachineId, RouteId, Duration> measured;
  // Fires with each message of a member in reach, and its payload, apart from those that keep routes alive.
  Signal<MachineId, RouteId, const wire::Message&, ByteView> received;
  // Fires with a visitor's message.
  Signal<const PublicKey&, RouteId, const wire::Message&> visited;

  std::string listening_trouble() const { return transport_.listening_trouble(); }

 private:
  struct Route {
    MachineId peer = MachineId::none;
    Lane lane = Lane::urgent;
    std::string address;  // It is empty if the route was accepted.
    bool relayed = false;
    bool works = false;
    Instant last_heard;  // At first, this is when the route was made.
    Instant last_pinged;
    Instant unanswered_since = kNever;
    std::vector<Duration> samples;
  };

  struct Peer {
    PublicKey key{};
    std::string fixed_address;
    uint64_t incarnation = 0;
    uint64_t departed_incarnation = 0;
    Incarnations incarnations;
    bool reachable = false;
    Instant last_direct;
    Instant last_used;
    Instant last_answered;  // This is when the ping was sent.
    std::array<RouteId, 2> best{};
    Traffic traffic;
    std::string trouble;
  };

  void follow_members();
  void tick();
  void adjust_dials(MachineId id, Peer& peer);
  void choose(MachineId id);
  void drop(RouteId id);
  void ping(RouteId id);
  bool transmit(RouteId id, wire::Message& message, ByteView payload);
  void receive(RouteId id, const PublicKey& key, ByteView header, ByteView payload);
  void take_ping(RouteId id, Route& route, const wire::Message& message);
  void end_session(MachineId id, RouteId except);
  void fill(wire::Ping& ping, const Route& route) const;

  Loop& loop_;
  Transport& transport_;
  Catalog& catalog_;
  const uint64_t incarnation_;
  bool left_ = false;
  Instant duplicate_key_until_;
  std::function<std::string(MachineId, Lane)> relay_;
  std::set<PublicKey> visitors_;
  std::map<PublicKey, MachineId> ids_;
  std::map<MachineId, Peer> peers_;
  std::map<RouteId, Route> routes_;
  std::set<MachineId> to_choose_;
  Timer members_timer_;
  Timer choose_timer_;
  Timer tick_timer_;
};

}  // namespace vmroam
