#include "agent/replication/holds.hpp"

#include "agent/replication/replica.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kHoldPrefix = "held/";

}  // namespace

void hold_views_of_peers(const Services& services, VmId vm) {
  const Pins pins = services.store.pins(vm);
  std::set<std::string> wanted;
  for (const Report* report : services.catalog.reports(vm)) {
    if (report->machine == services.catalog.self()) continue;
    for (const CheckpointId& view : report->views) {
      const std::string name =
          fmt::format("{}{:x}.{:x}.{}/", kHoldPrefix, number(view.writer.machine), view.writer.epoch, view.sequence);
      const auto held = pins.lower_bound(name);
      if (!wanted.insert(name).second || (held != pins.end() && held->first.starts_with(name))) continue;

      CheckpointPtr exact = services.maps.lately_viewed(view);
      for (const auto& [pin, checkpoint] : pins) {
        if (checkpoint->id == view) exact = checkpoint;
      }
      if (mark_of(exact).id == view) {
        services.store.pin(vm, name, exact);
        continue;
      }
      // We have no map of it, but it is recent, so whatever we hold of it is in one of these.
      for (const std::string& pin : {kLatestPin, kCompletePin, kOwnPin})
        services.store.pin(vm, name + pin, services.store.pinned(vm, pin));
    }
  }
  for (const auto& [pin, checkpoint] : pins) {
    if (pin.starts_with(kHoldPrefix) && !wanted.contains(pin.substr(0, pin.rfind('/') + 1)))
      services.store.pin(vm, pin, nullptr);
  }
}

}  // namespace vmroam
