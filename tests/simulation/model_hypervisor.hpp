// One machine's libvirt and QEMU, with room for one ModelGuest. They outlast the agent, but not a power cut.
#pragma once

#include "agent/transitions/guest_driver.hpp"
#include "tests/simulation/model_guest.hpp"

namespace vmroam::testing {

// Its functions are called on the threads of the machine's agent. Each takes a while, and may fail.
class ModelHypervisor final : public GuestDriver {
 public:
  ModelHypervisor(Machine& machine, GuestTruth& truth, Random& random)
      : machine_(machine), truth_(truth), random_(random) {}

  void boot(const std::string& group);

  std::unique_ptr<DrivenGuest> find(VmId vm, const Run& run) override;
  std::unique_ptr<LoadingGuest> begin_loading(const Arrival& arrival, Reporter& reporter) override;
  void store_firmware(VmId /*vm*/) override { call_libvirt(); }
  void remove_firmware(VmId /*vm*/) override {}
  bool adopt_managed_save(VmId /*vm*/, const Run& /*run*/) override { return false; }
  void remove_managed_save(const Run& /*run*/) override {}

  std::optional<ModelGuest> guest;
  // How often a call fails, and how often somebody resumes a guest just when its memory has been given out.
  uint64_t trouble_percent = 0;

 private:
  class Driven;
  class Loading;

  // Lets the world go on for a moment. Throws if the agent is killed meanwhile, or by chance.
  void call_libvirt(Duration longest = 3ms);
  // Does the same, and returns the guest of that run. Throws if it has gone.
  ModelGuest& reach(const std::string& group, Duration longest = 3ms);

  Machine& machine_;
  GuestTruth& truth_;
  Random& random_;
};

}  // namespace vmroam::testing
