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

  // Throws if there is none.
  SystemBus();

  MachineState machine_state();
  // Holds sleep and shutdown back, for at most longest_delay(), until they are closed. With no logind there are none.
  std::vector<Descriptor> delay();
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
