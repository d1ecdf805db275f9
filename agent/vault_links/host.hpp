// What vaults need of the world. The agent has the real one, and the simulation its own.
#pragma once

#include "agent/vault/packs.hpp"
#include "common/os/shared_loop.hpp"

namespace vmroam {

class VaultHost {
 public:
  virtual ~VaultHost() = default;

  // Returns the store at an address, without touching it yet. Throws if the address is malformed. Safe on any thread.
  virtual std::shared_ptr<ObjectStore> open(const StoreAddress& address) = 0;
  // Runs `body` on a thread that may block, and may wait for `loop`. It must not throw.
  virtual void spawn(SharedLoop& loop, Task body) = 0;

  vault::PackLimits limits;
};

}  // namespace vmroam
