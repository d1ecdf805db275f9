// This machine: its settings, its health, and its last moments before it goes down. core_api.hpp says how it may be
// used.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class MachineApi : public CoreApi {
 public:
  explicit MachineApi(const CoreApi& api) : CoreApi(api) {}

  struct Health {
    MachineState state;
    std::string duplicate_key_trouble;  // "" unless two machines use this one's key
    std::string listening_trouble;      // "" unless the agent cannot listen where it should
  };

  Config config() const;
  // Puts a new config.toml into effect.
  void set_config(const Config& config) const;
  // Returns when the other machines no longer count this one as a copy. Throws if they must.
  void become_cache() const;
  // Tells the fleet what this machine can run. With `keep_kvm_cpu`, the CPU that it last named under KVM stays.
  HostProfile publish_host(HostProfile profile, bool keep_kvm_cpu) const;
  // Takes note of what the operating system says of the power and the network. It does not wait.
  void set_state(const MachineState& state) const;
  Health health() const;
  // Reads the store's index and the records, mends them, and returns what it found.
  Findings check_metadata() const;
  // Lets time pass. Unlike a plain sleep, it throws as soon as the agent stops.
  void pause(Duration span) const;

  // Throws if a VM is in use here. The error names the remedies, and then `or_else`.
  void require_unused(const char* or_else = "") const;
  // Waits up to a minute until the full replicas in reach have all that this machine could give them.
  void deliver_all(Reporter& reporter) const;
  // From now on no VM can be parked here, until wake().
  void prepare_to_leave() const;
  // Begins to send all that is written so far, and to park each VM whose changes have arrived. It does not wait.
  void begin_final_sync() const;
  // Waits until that is done or the deadline has come, and gives up the rest.
  void end_final_sync(Instant deadline) const;
  // Parks every VM that can be parked, and takes no more until wake().
  void park_all(Instant deadline) const;
  // Waits until the members and the vaults in reach have heard of our records' last changes.
  void spread_records(Instant deadline) const;
  // Takes VMs again after a sleep, and asks the others what has happened meanwhile.
  void wake() const;
};

}  // namespace vmroam
