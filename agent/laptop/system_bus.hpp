// The little that we need of logind and NetworkManager. Either may be missing, and neither is started for us. One
// thread uses it.
#pragma once

#include <memory>
#include <vector>

#include "agent/links/links.hpp"
#include "common/os/descriptor.hpp"

struct sd_bus;

namespace vmroam {

class SystemBus {
 public:
  enum class Event { sleep, shutdown, awake };

  // Connects to the system bus, and throws if there is none.
  SystemBus();

  // Returns whether the network is metered, and whether the machine is idle or on its battery.
  MachineState machine_state();
  // Returns locks that hold sleep and shutdown back until they are closed. With no logind there are none.
  std::vector<Descriptor> delay();
  // Returns for how long logind honours those locks.
  Duration longest_delay();
  // Returns when something may have changed, or `stop` can be read. Throws if the bus has gone.
  std::vector<Event> wait(int stop, Duration timeout);

 private:
  struct Close {
    void operator()(sd_bus* bus) const;
  };

  std::vector<Event> events_;
  std::unique_ptr<sd_bus, Close> bus_;
};

}  // namespace vmroam
