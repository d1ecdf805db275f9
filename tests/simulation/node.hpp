// One machine of the simulation, which can crash and start again.
#pragma once

#include "common/fleet/identity.hpp"
#include "tests/simulation/world.hpp"
#include "tests/support/memory_file_system.hpp"

namespace vmroam::testing {

// A daemon's real code on a simulated machine. Its disk outlasts its lives.
template <class Program>
class Node {
 public:
  Node(Network& network, Identity identity_in)
      : identity(std::move(identity_in)), disk(network.world.random.next()), network_(network) {}

  const std::string& address() const { return identity.self.addresses.at(0); }
  MachineId id() const { return identity.self.id; }
  bool is_up() const { return incarnation_ != nullptr; }
  bool is_awake() const { return is_up() && !disk.is_dead() && !incarnation_->loop.is_asleep(); }
  // True if its disk is to blame.
  bool excuses(const Error& error) const {
    return disk.is_dead() || disk.a_sync_has_failed || error.system_error() == ENOSPC;
  }
  Program* operator->() const { return &incarnation_->program; }
  SimulatedLoop& loop() const { return incarnation_->loop; }

  // The arguments are those of the program's constructor that follow the identity.
  template <class... Arguments>
  void start(const Arguments&... arguments) {
    disk.fail_next_sync = disk.a_sync_has_failed = false;
    incarnation_ = std::make_unique<Incarnation>(*this, arguments...);
  }

  void crash(bool power_cut) {
    disk.die_after(0);  // so that no destructor tidies up
    incarnation_.reset();
    power_cut ? disk.cut_power() : disk.restart();
  }

  const Identity identity;
  MemoryFileSystem disk;
  // Errors that reached the loop with no excuse. A daemon logs them and goes on, but none should come.
  std::vector<std::string> surprises;

 private:
  struct Incarnation {
    template <class... Arguments>
    explicit Incarnation(Node& node, const Arguments&... arguments)
        : loop(node.network_.world,
               [&node](const Error& error) {
                 if (!node.excuses(error)) node.surprises.emplace_back(error.what());
               }),
          transport(node.network_, loop, node.address(), node.identity.self.key),
          program(loop, node.disk, transport, "/data", node.identity, arguments...) {}
    ~Incarnation() { loop.stop_threads(); }

    SimulatedLoop loop;
    SimulatedTransport transport;
    Program program;
  };

  Network& network_;
  std::unique_ptr<Incarnation> incarnation_;
};

}  // namespace vmroam::testing
