#include "agent/replication/replication.hpp"

#include "agent/replication/holds.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// Anything else that the catalog does not know stays: the catalog may be an old copy, and learn of it again.
bool is_unfinished_import(const Pins& pins, MachineId self) {
  return std::ranges::all_of(pins, [&](const auto& pin) {
    return pin.first == kLatestPin && pin.second->manifest->lineage.empty() && pin.second->id.writer.machine == self;
  });
}

}  // namespace

Replication::Replication(Loop& loop, const Config& config, Database& database, Catalog& catalog, Mesh& mesh,
                         Store& store, HashIndex& hashes, const RetentionLimits& retention)
    : links_(loop, database, catalog, mesh),
      parcels_(loop, mesh, links_),
      server_(loop, mesh, parcels_, store),
      fetcher_(loop, mesh, links_, parcels_, store, hashes),
      maps_(loop, mesh, catalog,
            [this](VmId vm, MapPurpose purpose, const CheckpointId& wanted) {
              if (purpose == MapPurpose::label) return at(vm).labels.find(wanted);
              const Replica& replica = at(vm).replica;
              const bool ours = services_.catalog.vm(vm)->term.primary == services_.catalog.self();
              const bool latest =
                  purpose == MapPurpose::follow ||
                  (ours && (purpose == MapPurpose::view || services_.catalog.is_cache(services_.catalog.self())));
              return latest ? replica.durable_latest() : replica.durable_complete();
            }),
      services_{loop, config, database, catalog, mesh, maps_, links_, fetcher_, store, retention},
      tidy_alarm_(loop, [this] { drop_deleted(); }) {
  for (const VmId vm : store.vms()) {
    if (catalog.was_deleted(vm) || (catalog.vm(vm) == nullptr && is_unfinished_import(store.pins(vm), catalog.self())))
      store.drop(vm);
  }
  store.on_dirty([this](VmId vm) {
    services_.loop.post([this, vm] {
      if (ReplicatedVm* found = find(vm)) found->replica.wake();
    });
  });
  catalog.changed.connect([this](const RecordKey& key, MachineId) { follow_catalog(key); });
  links_.changed.connect([this] {
    for (auto& [id, vm] : vms_) {
      wake(*vm);
      vm->labels.look_again();
    }
  });
  fetcher_.arrived.connect([this](const std::vector<Piece>& pieces) {
    for (auto& [id, vm] : vms_) {
      vm->replica.note_arrival(pieces);
      vm->misses.note_arrival(pieces);
      vm->labels.note_arrival(pieces);
      for (const Piece& piece : pieces) vm->damaged.erase(piece.range, piece.version);
    }
  });
  fetcher_.ended.connect([this](bool incomplete) {
    for (auto& [id, vm] : vms_) {
      vm->misses.wake();
      vm->puller.wake();
      if (incomplete) vm->puller.look_again();
      incomplete ? vm->labels.look_again() : vm->labels.wake();
    }
  });
  serve_requests(mesh);
  for (const RecordKey& key : catalog.keys()) follow_catalog(key);
}

void Replication::serve_requests(Mesh& mesh) {
  mesh.handle(wire::Message::kFreshen, [this](const Incoming& incoming) {
    at(VmId{incoming.message.freshen().vm()})
        .replica.checkpoint(
            [this, asker = static_cast<const Asker&>(incoming)](const Outcome& error, const Mark& mark) {
              if (error) return services_.mesh.reply_done(asker, error);
              wire::Message reply;
              encode(mark, reply.mutable_mark());
              services_.mesh.reply(asker, reply);
            });
  });
  mesh.handle(wire::Message::kSync, [this](const Incoming& incoming) {
    at(VmId{incoming.message.sync().vm()}).puller.hurry(decode(incoming.message.sync().goal()));
    services_.mesh.reply_done(incoming, fetcher_.trouble());
  });
  mesh.handle(wire::Message::kVouchLabels, [this](const Incoming& incoming) {
    at(VmId{incoming.message.vouch_labels().vm()}).labels.vouch(incoming);
  });
  mesh.handle(wire::Message::kKeep,
              [this](const Incoming& incoming) { keep_for_peer(*this, incoming, fetching_to_keep_); });
  mesh.handle(wire::Message::kUsageRequest, [this](const Incoming& incoming) {
    at(VmId{incoming.message.usage_request().vm()}).usage.answer(incoming);
  });
}

ReplicatedVm* Replication::find(VmId vm) {
  const auto found = vms_.find(vm);
  return found == vms_.end() ? nullptr : found->second.get();
}

ReplicatedVm& Replication::at(VmId vm) {
  if (ReplicatedVm* found = find(vm)) return *found;
  fail("{} has no such VM. It may just have been deleted.", services_.catalog.name_of(services_.catalog.self()));
}

void Replication::follow_catalog(const RecordKey& key) {
  const Catalog& catalog = services_.catalog;
  if (key.kind == RecordKey::Kind::member) {
    for (auto& [id, vm] : vms_) {
      wake(*vm);
      vm->labels.look_again();
    }
  }
  if (catalog.vm(key.vm) == nullptr) return tidy();
  std::unique_ptr<ReplicatedVm>& vm = vms_[key.vm];
  if (!vm) {
    vm = std::make_unique<ReplicatedVm>(services_, key.vm);
    vm->replica.changed.connect([this, id = key.vm] { changed(id); });
  }
  if (key.kind == RecordKey::Kind::vm) vm->labels.follow_record();
  if (key.machine == catalog.self()) return;
  wake(*vm);
  const Report* report = catalog.report(key.vm, key.machine);
  if (report != nullptr && std::exchange(held_views_[{key.vm, key.machine}], report->views) != report->views) tidy();
}

void Replication::wake(ReplicatedVm& vm) {
  vm.replica.wake();
  vm.usage.wake();
  vm.puller.look_again();
  vm.misses.wake();
  vm.protection.wake();
  vm.history.wake();
}

void Replication::drop_deleted() {
  try {
    for (auto it = vms_.begin(); it != vms_.end();) {
      const VmId vm = it->first;
      if (services_.catalog.vm(vm) != nullptr) hold_views_of_peers(services_, vm);
      if (services_.catalog.vm(vm) != nullptr || services_.store.has_head(vm)) {
        ++it;
        continue;
      }
      services_.store.drop(vm);
      it->second->usage.erase();
      it = vms_.erase(it);
    }
  } catch (const Error&) {
    tidy_alarm_.after(5s);
    throw;
  }
}

void Replication::repair(VmId vm, const std::vector<Piece>& pieces, std::weak_ptr<void> interest,
                         const Misses::Done& done) {
  ReplicatedVm& replicated = at(vm);
  for (const Piece& piece : pieces) replicated.damaged.assign(piece.range, {}, piece.version);
  replicated.misses.repair(pieces, std::move(interest), done);
}

void Replication::introduce(VmId vm, const std::string& name) {
  const CheckpointPtr first = services_.store.pinned(vm, kLatestPin);
  services_.catalog.merge(
      VmRecord{vm, name, services_.loop.wall_time(), {{}, services_.catalog.self(), {}, first->id}, false, {}});
}

bool Replication::is_known_in_reach(VmId vm, const Mark& mark) const {
  return std::ranges::all_of(services_.catalog.members(), [&](const Member* member) {
    const Report* report = services_.catalog.report(vm, member->id);
    return !services_.mesh.reachable(member->id) ||
           (report != nullptr &&
            (report->latest.id == mark.id ||
             (report->latest.newer_than(mark) && report->latest.belongs_to(services_.catalog.vm(vm)->term))));
  });
}

Outcome Replication::out_of_reach(VmId vm, const Shortfall& shortfall, Instant since, MachineId asked) const {
  const Catalog& catalog = services_.catalog;
  if (catalog.vm(vm) == nullptr) return Error(Failure::failed, "the VM has been deleted.");
  const auto answers = [&](MachineId peer) {
    return peer == asked || services_.mesh.routes().has_answered_since(peer, since);
  };
  for (const auto& [id, label] : catalog.vm(vm)->live_labels()) {
    if (label.mark.id == shortfall.checkpoint()->id && std::ranges::any_of(catalog.holders(vm, id), answers))
      return std::nullopt;
  }
  const Holders holders(*shortfall.checkpoint(), catalog.reports(vm));
  std::vector<MachineId> in_reach;
  for (const Member* machine : catalog.machines()) {
    if (answers(machine->id)) in_reach.push_back(machine->id);
  }
  const uint64_t bytes = holders.bytes_not_held(in_reach, shortfall.lacking());
  if (bytes == 0) return std::nullopt;
  std::vector<std::string> needed;
  for (const Member* machine : catalog.machines()) {
    if (machine->id == catalog.self() || std::ranges::count(in_reach, machine->id) != 0) continue;
    in_reach.push_back(machine->id);
    if (holders.bytes_not_held(in_reach, shortfall.lacking()) < bytes) needed.push_back(machine->name);
    in_reach.pop_back();
  }
  const std::string what = fmt::format("{} of {}", format_size(bytes), catalog.name_of(vm));
  if (needed.empty())
    return Error(
        Failure::unreachable,
        fmt::format("no machine of the fleet has {}. It was on one that has been removed or lost its disk.", what));
  return Error(Failure::unreachable,
               fmt::format("{} is only on {}, out of reach. Switch it on, or run 'vmctl up' there.", what,
                           joined(needed, " and ")));
}

}  // namespace vmroam
