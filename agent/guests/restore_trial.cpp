#include "agent/guests/restore_trial.hpp"

#include <sys/stat.h>

#include "agent/guests/loader.hpp"
#include "agent/guests/memory_stream.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"
#include "policies/convergence.hpp"

namespace vmroam {
namespace {

constexpr Duration kTrialTimeout = 90s;
// Its cause may have been a passing one.
constexpr Duration kFailureLifetime = 10min;

// It runs only its BIOS, and has neither a disk nor a network.
constexpr std::string_view kTinyDomain = R"(<domain type='{}'>
  <name>{}</name>
  <memory unit='MiB'>16</memory>
  <os><type arch='x86_64' machine='q35'>hvm</type></os>
  <devices><controller type='usb' model='none'/><memballoon model='none'/></devices>
</domain>)";

class TrialDeadline final : public Reporter {
 public:
  void notice(const std::string& /*text*/) override {}
  void progress(const std::string& /*label*/, uint64_t /*done*/, uint64_t /*total*/) override {
    if (real_now() > deadline_) fail("libvirt did not take in the guest within {} s.", kTrialTimeout / 1s);
  }

 private:
  const Instant deadline_ = real_now() + kTrialTimeout;
};

}  // namespace

std::string RestoreTrial::describe_software() {
  const HostAbilities host = host_.abilities();
  struct stat qemu {};
  ::stat(host.emulator.c_str(), &qemu);
  return fmt::format("{} {} {} {} {}", hypervisor_.uri(), host.libvirt_version, host.qemu_version, qemu.st_mtime,
                     host.profile.kvm);
}

void RestoreTrial::save_and_restore(const std::string& name) {
  const Guest guest = hypervisor_.start(fmt::format(kTinyDomain, host_.abilities().profile.kvm ? "kvm" : "qemu", name));
  guest.pause();
  std::vector<MemoryBatch> memory;
  TrialDeadline reporter;
  read_stream(begin_stream(guest, kAnyPause, reporter).get(),
              [&](const MemoryBatch& batch) { memory.push_back(batch); });
  const std::string xml = guest.xml();
  guest.force_off();

  Loader loader(
      hypervisor_, paths_.run + "/memory-trial", xml, [] {}, [&] { return hypervisor_.find_named(name); }, reporter);
  loader.start();
  for (const MemoryBatch& batch : memory) loader.feed(batch.joined());
  loader.finish();
  const std::optional<Guest> restored = hypervisor_.find_named(name);
  if (!restored) fail("the guest ended as soon as it was restored.");
  restored->resume();
}

std::string RestoreTrial::run(Repeat repeat) {
  const Lock only_us(running_);
  const std::string software = describe_software();
  {
    const Lock lock(mutex_);
    const bool is_fresh = repeat == Repeat::if_changed && real_now() - tried_at_ < kFailureLifetime;
    if (software == tried_software_ && repeat != Repeat::always && (failure_.empty() || is_fresh)) return failure_;
  }
  const std::string name = fmt::format("vmroam-trial-{:08x}", number(self_));
  const auto end_guest = [&] {
    if (const std::optional<Guest> guest = hypervisor_.find_named(name)) guest->force_off();
  };
  end_guest();  // of an agent that was killed
  const Outcome error = attempt([&] { save_and_restore(name); });
  end_guest();

  const Lock lock(mutex_);
  tried_software_ = software;
  tried_at_ = real_now();
  failure_ =
      error ? fmt::format("a suspended guest cannot be restored on this machine, for a trial failed: {}", error->what())
            : "";
  if (error) log::warning("{}", failure_);
  return failure_;
}

void RestoreTrial::note_success() {
  const std::string software = describe_software();
  const Lock lock(mutex_);
  tried_software_ = software;
  failure_.clear();
}

std::string RestoreTrial::failure() const {
  const Lock lock(mutex_);
  return failure_;
}

}  // namespace vmroam
