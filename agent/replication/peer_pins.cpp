#include "agent/replication/peer_pins.hpp"

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// So many fit into a frame.
constexpr size_t kMaxMissingPieces = 100'000;

std::string peer_pin(const CheckpointId& view) {
  return fmt::format("{}{:x}.{:x}.{}/", kPeerPins, number(view.writer.machine), view.writer.epoch, view.sequence);
}

void keep_and_answer(const Services& services, Replica& replica, const Asker& asker, const CheckpointPtr& checkpoint) {
  const VmId vm = replica.vm();
  const Report* report = services.catalog.report(vm, asker.from);
  if (!checkpoint) fail(Failure::unreachable, "the checkpoint's map has not arrived");
  if (report == nullptr || std::ranges::count(report->views, checkpoint->id) == 0) fail("it is no longer wanted");
  services.catalog.save_durably(*report);  // without it, the pin would go at the next start
  services.store.pin(vm, peer_pin(checkpoint->id), checkpoint);
  const std::vector<Piece> missing = services.store.absent({vm, checkpoint}, kEverywhere, kMaxMissingPieces);
  if (missing.size() >= kMaxMissingPieces) return services.mesh.reply_done(asker);
  replica.checkpoint([&mesh = services.mesh, asker, missing](const Outcome& error, const Mark&) {
    if (error) return mesh.reply_done(asker, error);
    wire::Message reply;
    encode(missing, reply.mutable_missing());
    mesh.reply(asker, reply);
  });
}

}  // namespace

void pin_views_of_peers(const Services& services, VmId vm) {
  const Pins pins = services.store.pins(vm);
  std::set<std::string> wanted;
  for (const Report* report : services.catalog.reports(vm)) {
    if (report->machine == services.catalog.self()) continue;
    for (const CheckpointId& view : report->views) {
      const std::string name = peer_pin(view);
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
      for (const std::string& pin : {kLatestPin, kCompletePin, kDamagedPin, kOwnPin})
        services.store.pin(vm, name + pin, services.store.pinned(vm, pin));
    }
  }
  for (const auto& [pin, checkpoint] : pins) {
    if (pin.starts_with(kPeerPins) && !wanted.contains(pin.substr(0, pin.rfind('/') + 1)))
      services.store.pin(vm, pin, nullptr);
  }
}

void keep_for_peer(const Services& services, Replication& replication, const Incoming& incoming,
                   std::set<MachineId>& fetching_from) {
  const wire::Keep& request = incoming.message.keep();
  const VmId vm{request.vm()};
  const CheckpointId id = decode(request.checkpoint());
  services.catalog.merge(request.records(), incoming.from);
  ReplicatedVm& replicated = replication.at(vm);
  if (const CheckpointPtr known = replicated.labels.find(id))
    return keep_and_answer(services, replicated.replica, incoming, known);
  // It is asking again. A second download would end the first.
  if (!fetching_from.insert(incoming.from).second) return;
  const auto keep = [&services, &replication, &fetching_from, asker = static_cast<const Asker&>(incoming),
                     vm](const CheckpointPtr& checkpoint) {
    fetching_from.erase(asker.from);
    if (const Outcome error =
            attempt([&] { keep_and_answer(services, replication.at(vm).replica, asker, checkpoint); }))
      services.mesh.reply_done(asker, error);
  };
  services.maps.fetch(incoming.from, vm, MapPurpose::label,
                      {replicated.replica.latest().checkpoint(), replicated.replica.complete()}, keep, id);
}

}  // namespace vmroam
