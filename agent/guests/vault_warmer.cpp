#include "agent/guests/vault_warmer.hpp"

#include "common/log.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

constexpr Duration kVaultWarmerTick = 2s;
constexpr Duration kVaultRoundGap = 2min;
// A round that a sleep has interrupted seems to have taken hours.
constexpr Duration kLongestVaultRoundGap = 10min;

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
      // Unless the link is very slow, it takes at most a fifth of that, or of a core.
      next = real_now() + std::clamp(4 * (real_now() - began), std::min(kVaultRoundGap, machine_.config().max_lag),
                                     kLongestVaultRoundGap);
    }
  }
}

void VaultWarmer::send_round(VmId vm, MachineId vault) {
  const std::optional<Run> run = runs_.run_of(vm);
  const std::optional<Guest> guest = run && host_.is_connected(run->group) ? host_.guest_of(vm, *run) : std::nullopt;
  const std::optional<GuestRam> ram = guest ? host_.ram_of(*guest) : std::nullopt;
  if (!ram) fail("the guest's memory cannot be read");
  const auto scan = [&](const std::function<void(ByteView)>& visit) {
    ram->visit([&](uint64_t, ByteView page) { visit(page); }, [](uint64_t) { return false; });
  };
  vaults_.send_early(vault, vm, scan, [&] { return std::ranges::count(runs_.vaults_to_warm(vm), vault) != 0; });
}

}  // namespace vmroam
