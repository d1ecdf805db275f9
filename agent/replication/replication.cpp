#include "agent/replication/replication.hpp"

#include "agent/replication/lost_blocks.hpp"
#include "agent/replication/peer_pins.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {

bool is_unfinished_import(const Pins& pins, MachineId self) {
  return std::ranges::all_of(pins, [&](const auto& pin) {
    return pin.first == kLatestPin && pin.second->manifest->lineage.empty() && pin.second->id.writer.machine == self;
  });
}

Replication::Replication(const Services& services)
    : services_(services), clean_up_timer_(services.loop, [this] { drop_deleted(); }) {
  Catalog& catalog = services.catalog;
  Store& store = services.store;
  for (const VmId vm : store.vms()) {
    const bool is_unknown = catalog.vm(vm) == nullptr && !catalog.was_deleted(vm);
    if (is_unknown && is_unfinished_import(store.pins(vm), catalog.self())) store.drop(vm);
  }
  store.on_damage(
      [this](const std::vector<Piece>& pieces) { services_.loop.post([this, pieces] { note_damage(pieces); }); });
  store.on_dirty([this](VmId vm) {
    services_.loop.post([this, vm] {
      if (ReplicatedVm* found = find(vm)) found->replica.wake();
    });
  });
  catalog.changed.connect([this](const RecordKey& key, MachineId) { follow_catalog(key); });
  services.fetcher.holders_changed.connect([this] {
    for (auto& [id, vm] : vms_) {
      wake(*vm);
      vm->labels.look_again();
    }
  });
  services.fetcher.arrived.connect([this](const std::vector<Piece>& pieces) { note_arrival(pieces); });
  services.fetcher.ended.connect([this](bool incomplete) {
    for (auto& [id, vm] : vms_) {
      vm->misses.wake();
      vm->puller.wake();
      if (incomplete) vm->puller.look_again();
      incomplete ? vm->labels.look_again() : vm->labels.wake();
    }
  });
  serve_requests(services.mesh);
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
    at(VmId{incoming.message.sync().vm()}).puller.pull_now(decode(incoming.message.sync().goal()));
    sync_asked(incoming.from);
    services_.mesh.reply_done(incoming, services_.fetcher.trouble());
  });
  mesh.handle(wire::Message::kConfirmLabels, [this](const Incoming& incoming) {
    at(VmId{incoming.message.confirm_labels().vm()}).labels.confirm_copy(incoming);
  });
  mesh.handle(wire::Message::kKeep,
              [this](const Incoming& incoming) { keep_for_peer(services_, *this, incoming, fetching_to_keep_); });
  mesh.handle(wire::Message::kUsageRequest, [this](const Incoming& incoming) {
    at(VmId{incoming.message.usage_request().vm()}).usage.answer(incoming);
  });
}

CheckpointPtr Replication::map_to_offer(VmId vm, MapPurpose purpose, const CheckpointId& wanted) {
  if (purpose == MapPurpose::label) return at(vm).labels.find(wanted);
  const Catalog& catalog = services_.catalog;
  const Replica& replica = at(vm).replica;
  const bool ours = catalog.vm(vm)->term.primary == catalog.self();
  const bool latest =
      purpose == MapPurpose::follow || (ours && (purpose == MapPurpose::view || catalog.is_cache(catalog.self())));
  return latest ? replica.durable_latest() : replica.durable_complete();
}

std::vector<Piece> Replication::lost(VmId vm, const Checkpoint& checkpoint, const ExtentMap& missing,
                                     const std::vector<MachineId>& ignored) const {
  return lost_blocks(services_, vm, checkpoint, missing, ignored);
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
  if (catalog.vm(key.vm) == nullptr) return clean_up_soon();
  std::unique_ptr<ReplicatedVm>& vm = vms_[key.vm];
  if (!vm) {
    vm = std::make_unique<ReplicatedVm>(services_, key.vm);
    vm->replica.changed.connect([this, id = key.vm] { changed(id); });
  }
  if (key.kind == RecordKey::Kind::vm) vm->labels.follow_record();
  if (key.machine == catalog.self()) return;
  wake(*vm);
  const Report* report = catalog.report(key.vm, key.machine);
  if (report != nullptr && std::exchange(pinned_views_[{key.vm, key.machine}], report->views) != report->views)
    clean_up_soon();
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
      if (services_.catalog.vm(vm) != nullptr) pin_views_of_peers(services_, vm);
      if (services_.catalog.vm(vm) != nullptr || services_.store.has_head(vm)) {
        ++it;
        continue;
      }
      it->second->usage.erase();
      it = vms_.erase(it);
      ended();
    }
  } catch (const Error&) {
    clean_up_timer_.after(5s);
    throw;
  }
}

void Replication::note_arrival(const std::vector<Piece>& pieces) {
  for (auto& [id, vm] : vms_) {
    vm->replica.note_arrival(pieces);
    vm->misses.note_arrival(pieces);
    vm->labels.note_arrival(pieces);
  }
}

void Replication::note_recovered(const std::vector<Piece>& pieces) {
  PieceSet here = set_of(pieces);
  for (const Piece& piece : services_.store.absent(pieces)) here.erase(piece.range, piece.version);
  if (here.empty()) return;
  note_arrival(pieces_in(here));
  for (auto& [id, vm] : vms_) {
    wake(*vm);
    vm->labels.wake();
  }
}

void Replication::note_damage(const std::vector<Piece>& pieces) {
  // Some may have been fetched again by now.
  const std::vector<Piece> gone = services_.store.absent(pieces);
  for (auto& [id, vm] : vms_) {
    vm->replica.note_loss(gone);
    vm->labels.note_loss(gone);
    PieceSet used;
    for (const auto& [name, checkpoint] : services_.store.pins(id)) {
      for (const Piece& piece : used_by(checkpoint->map, gone)) used.assign(piece.range, {}, piece.version);
    }
    if (used.empty()) continue;
    log::warning("{} of {} is damaged on this machine", format_size(used.bytes()), services_.catalog.name_of(id));
    // The ordinary pull would not mend automatic checkpoints, nor anything over a metered link.
    vm->misses.fetch_what_there_is(pieces_in(used), interest_, [](const Outcome&) {});
  }
}

void Replication::introduce(VmId vm, const std::string& name, const std::map<LabelId, Label>& labels) {
  const CheckpointPtr first = services_.store.pinned(vm, kLatestPin);
  services_.catalog.merge(VmRecord{
      vm, name, services_.loop.wall_time(), {{}, services_.catalog.self(), {}, first->id}, false, {}, {}, labels});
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

bool Replication::has_all(VmId vm, MachineId machine, const Mark& goal) const {
  const Catalog& catalog = services_.catalog;
  const Report* report = catalog.report(vm, machine);
  const VmRecord* record = catalog.vm(vm);
  if (record == nullptr || report == nullptr || !report->complete.belongs_to(record->term) ||
      goal.newer_than(report->complete))
    return false;
  const auto can_give = [&](MachineId holder) { return holder == catalog.self() || services_.mesh.reachable(holder); };
  return std::ranges::all_of(record->labels, [&](const auto& entry) {
    const std::set<MachineId> holders = catalog.holders(vm, entry.first);
    const bool may_be_here = vms_.contains(vm) && vms_.at(vm)->labels.awaits_turn(entry.first);
    return holders.contains(machine) || (std::ranges::none_of(holders, can_give) && !may_be_here);
  });
}

Outcome Replication::out_of_reach(VmId vm, const MissingBlocks& missing_blocks, Instant since, MachineId asked) const {
  const Catalog& catalog = services_.catalog;
  if (catalog.vm(vm) == nullptr) return Error(Failure::failed, "the VM has been deleted.");
  std::vector<MachineId> in_reach = services_.fetcher.holders_heard_since(since);
  const auto answers = [&](MachineId holder) { return holder == asked || std::ranges::count(in_reach, holder) != 0; };
  for (const auto& [id, label] : catalog.vm(vm)->live_labels()) {
    if (label.mark.id == missing_blocks.checkpoint()->id && std::ranges::any_of(catalog.holders(vm, id), answers))
      return std::nullopt;
  }
  const auto has_it = [&](MachineId holder) {
    return services_.fetcher.has_all_of(holder, vm, missing_blocks.checkpoint()->id);
  };
  if (std::ranges::any_of(in_reach, has_it)) return std::nullopt;
  const Holders holders(*missing_blocks.checkpoint(), services_.fetcher.reports(vm));
  if (catalog.member(asked) != nullptr && std::ranges::count(in_reach, asked) == 0) in_reach.push_back(asked);
  ExtentMap wanted = missing_blocks.missing();
  for (const Piece& piece : lost_blocks(services_, vm, *missing_blocks.checkpoint(), missing_blocks.missing()))
    wanted.erase(piece.range);
  const uint64_t bytes = holders.bytes_not_held(in_reach, wanted);
  if (bytes == 0) return std::nullopt;
  std::vector<std::string> needed;
  std::vector<std::string> possible;
  bool needs_machine = false;
  for (const Holder& holder : services_.fetcher.holders()) {
    if (std::ranges::count(in_reach, holder.id) != 0) continue;
    const Member* machine = catalog.member(holder.id);
    if (machine != nullptr && unreported_before(services_, vm, *missing_blocks.checkpoint(), *machine) != 0)
      possible.push_back(holder.name);
    in_reach.push_back(holder.id);
    if (has_it(holder.id) || holders.bytes_not_held(in_reach, wanted) < bytes) {
      needed.push_back(holder.name);
      needs_machine = needs_machine || machine != nullptr;
    }
    in_reach.pop_back();
  }
  const std::string what = fmt::format("{} of {}", format_size(bytes), catalog.name_of(vm));
  if (needed.empty() && !possible.empty()) {
    return Error(Failure::unreachable,
                 fmt::format("no machine in reach has {}. It may be on {}. Switch that on, or run 'vmctl up' there.",
                             what, joined(possible, " or ")));
  }
  if (needed.empty())
    return Error(
        Failure::unreachable,
        fmt::format("no machine of the fleet has {}. It was on one that has been removed or lost its disk.", what));
  return Error(Failure::unreachable,
               fmt::format("{} is only on {}, out of reach. {}", what, joined(needed, " and "),
                           needs_machine ? "Switch it on, or run 'vmctl up' there." : "'vmctl vault list' says why."));
}

}  // namespace vmroam
