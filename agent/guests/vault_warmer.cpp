#include "agent/guests/vault_warmer.hpp"

#include "common/log.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

constexpr Duration kVaultWarmerTick = 2s;
constexpr Duration kVaultRoundGap = 2min;
constexpr uint64_t kPagesBetweenChecks = 1024;

}  // namespace

VaultWarmer::VaultWarmer(const CoreApi& api, Host& host)
    : machine_(api), runs_(api), vaults_(api), host_(host), ticker_(kVaultWarmerTick, [this] {
        attempt([&] { tick(); });
      }) {}

void VaultWarmer::tick() {
  for (const VmId vm : runs_.guests()) {
    for (const MachineId vault : runs_.vaults_to_warm(vm)) {
      const Instant began = real_now();
      Instant& next = next_rounds_[{vm, vault}];
      if (began < next) continue;
      if (const Outcome error = attempt([&] { send_round(vm, vault); }))
        log::debug("no pages go to a vault early: {}", error->what());
      // It takes at most a fifth of the link, or of a core.
      next = real_now() + std::max(std::min(kVaultRoundGap, machine_.config().max_lag), 4 * (real_now() - began));
    }
  }
}

void VaultWarmer::send_round(VmId vm, MachineId vault) {
  const std::optional<Run> run = runs_.run_of(vm);
  const std::optional<Guest> guest = run && host_.is_connected(run->group) ? host_.guest_of(vm, *run) : std::nullopt;
  const std::optional<GuestRam> ram = guest ? host_.ram_of(*guest) : std::nullopt;
  if (!ram) fail("the guest's memory cannot be read");
  uint64_t pages = 0;
  vaults_.send_early(vault, vm, [&](const std::function<void(ByteView)>& visit) {
    const auto take = [&](uint64_t, ByteView page) {
      if (++pages % kPagesBetweenChecks == 0 && std::ranges::count(runs_.vaults_to_warm(vm), vault) == 0)
        fail("they are no longer wanted");
      visit(page);
    };
    ram->visit(take, [](uint64_t) { return false; });
  });
}

}  // namespace vmroam
