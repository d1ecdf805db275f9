// A machine with a model hypervisor. It calls the real Transitions as agent/guests does, without what concerns libvirt.
#pragma once

#include "agent/api/core_api.hpp"
#include "tests/simulation/model_hypervisor.hpp"

namespace vmroam::testing {

class ModelHost {
 public:
  // The machine must be up.
  ModelHost(Machine& machine_in, GuestTruth& truth, Random& random);

  // Call it after each start of the agent. It answers peers, and keeps the guest's run in line with the hypervisor.
  void serve();
  // Runs a command on a thread of the agent, and returns where its outcome will be. It fails if the agent is killed.
  std::shared_ptr<std::optional<Outcome>> run(const std::function<void(const CoreApi&)>& command);
  // True while a thread works on the guest.
  bool is_busy() const { return is_locked_; }

  // These are commands, and return what they did.
  const char* resume(const CoreApi& api);
  const char* suspend(const CoreApi& api);

  Machine& machine;
  ModelHypervisor hypervisor;

 private:
  void with_lock(const CoreApi& api, const Task& work);
  // Returns the guest once its phase is `settled`, or null once its run has ended.
  std::unique_ptr<DrivenGuest> settle(const CoreApi& api, Duration timeout = 0s);
  bool move_here(const CoreApi& api);
  void send(const CoreApi& api, Channel& channel);
  void watch(const CoreApi& api);

  GuestTruth& truth_;
  LogReporter reporter_;
  bool is_locked_ = false;
};

}  // namespace vmroam::testing
