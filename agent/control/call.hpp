// One command from a client: its arguments, the user who waits for it, and the parts of the agent that it may use. It
// runs on a thread of its own, and may block.
#pragma once

#include "agent/api/block_api.hpp"
#include "agent/api/disk_api.hpp"
#include "agent/api/status_api.hpp"
#include "agent/api/takeover_api.hpp"
#include "agent/api/vault_api.hpp"
#include "agent/api/vault_setup_api.hpp"
#include "agent/guests/guests.hpp"
#include "agent/guests/warmer.hpp"
#include "common/link/control_protocol.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {

// What commands use. All of it is safe on their threads.
struct CommandParts {
  const CoreApi& api;
  const Paths& paths;
  Store& store;
  Mirrors& mirrors;
  Hypervisor& hypervisor;
  Host& host;
  VmLocks& locks;
  RestoreTrial& restore_trial;
  ListedDomains& listed_domains;
  Warmer& warmer;
  Guests& guests;

  FleetApi fleet{api};
  MachineApi machine{api};
  VmApi vms{api};
  RunApi runs{api};
  DiskApi disks{api};
  BlockApi blocks{api};
  HistoryApi history{api};
  TakeoverApi takeovers{api};
  StatusApi status{api};
  VaultApi vaults{api};
  VaultSetupApi vault_setup{api};
};

class Call final : public Reporter, public CommandParts {
 public:
  Call(const CommandParts& parts, JsonLines& client, const Json& arguments)
      : CommandParts(parts), client_(client), arguments_(arguments) {}

  // These return an argument by its name. One that is missing is "", none, `fallback` or false.
  bool has(const char* name) const;
  std::string text(const char* name) const;
  std::vector<std::string> texts(const char* name) const;  // for an option that may be given several times
  uint64_t number(const char* name, uint64_t fallback = 0) const;
  bool flag(const char* name) const;

  // Returns the VM that the argument "vm" names, less any "@POINT". Throws if there is none.
  VmId vm() const;
  // Returns that POINT, or "".
  std::string point() const;
  // Returns the machine that an argument names. Throws if there is none.
  MachineId peer(const char* argument) const;

  void notice(const std::string& text) override;
  void progress(const std::string& label, uint64_t done, uint64_t total) override;
  void require_wanted() const override;
  // Asks the user, and throws `refusal` unless they agree.
  void confirm(const std::string& question, Failure refusal = Failure::failed);
  // Asks about what only --force allows, and returns the answer. --yes is none, and with no terminal it is declined.
  bool offer(const std::string& question);

  // Waits a few seconds at most until the members in reach know all that we do, and the vaults have our records. A
  // command that changes anything calls it last.
  void spread_changes(VmId vm = VmId::none) {
    fleet.spread_changes(*this, vm);
    vaults.tell(*this);
  }

 private:
  JsonLines& client_;
  const Json& arguments_;
  Instant next_progress_;
};

}  // namespace vmroam
