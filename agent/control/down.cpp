// `vmctl down`.
#include <csignal>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/points.hpp"
#include "agent/status/power_off.hpp"

namespace vmroam::commands {

Json down(Call& call) {
  if (!call.flag("force")) {
    for (const VmId vm : call.runs.guests()) call.guests.refresh(vm);
    call.machine.require_unused(", or add --force");
    call.machine.deliver_all(call);
    call.vaults.deliver_all(call);
    call.machine.require_unused(", or add --force");
  }
  call.machine.park_all(real_now() + 30s);
  // From here on the agent takes no VM, so it must go even if its client does not wait.
  attempt([&] {
    call.spread_changes();
    for (const BlockLocations& vm : call.status.locate_all()) {
      for (const std::string& text : consequences_of_going_down(vm, call.status.live_state(vm).activity))
        call.notice(text);
    }
    for (const VmId vm : call.store.vms()) tell_of_diverted(call, call.store.current(vm));
  });
  ::kill(::getpid(), SIGTERM);
  return Json::object();
}

}  // namespace vmroam::commands
