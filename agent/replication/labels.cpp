#include "agent/replication/labels.hpp"

namespace vmroam {
namespace {

constexpr Duration kMapRetry = 500ms;
constexpr Duration kRetry = 5s;

}  // namespace

Labels::Labels(const Services& services, Replica& replica, Puller& puller)
    : services_(services),
      replica_(replica),
      puller_(puller),
      alarm_(services.loop, [this] { step(); }),
      retry_alarm_(services.loop, [this] { look_again(); }) {
  // What we were a holder of when we stopped is still here, and need not be looked through again.
  if (const VmRecord* record = services.catalog.vm(replica.vm()); !services.catalog.is_cache(services.catalog.self())) {
    for (const auto& [id, label] : record->labels) {
      if (label.holders.contains(services.catalog.self()))
        checked_[id] = mark_of(services.store.pinned(record->id, label_pin(id))).id;
    }
  }
  puller.hurried.connect([this] { wake(); });
  wake();
}

void Labels::follow_record() {
  look_again();
  const VmId vm = replica_.vm();
  Store& store = services_.store;
  const Pins pins = store.pins(vm);
  if (services_.catalog.vm(vm) == nullptr) return;
  for (const auto& [id, label] : services_.catalog.vm(vm)->labels) {
    const std::string name = label_pin(id);
    if (label.deleted || (pins.contains(name) && pins.at(name)->id == label.mark.id)) continue;
    const bool safe_elsewhere = services_.catalog.has_full_holder(label);
    const auto same = std::ranges::find(pins, label.mark.id, [](const auto& pin) { return pin.second->id; });
    attempt([&] {
      // A branch's earlier tip stays too, until we have all of the later one.
      if (pins.contains(name)) store.pin(vm, name + "/earlier", pins.at(name));
      if (same != pins.end()) return store.pin(vm, name, same->second);
      // We may have the only copy of some of its blocks, and cannot tell until its map is here.
      for (const std::string& pin : {kCompletePin, kOwnPin, kLatestPin}) {
        if (!safe_elsewhere && pins.contains(pin) && !pins.contains(name + "/" + pin))
          store.pin(vm, name + "/" + pin, pins.at(pin));
      }
    });
  }
}

CheckpointPtr Labels::find(const CheckpointId& id) const {
  for (const auto& [name, checkpoint] : services_.store.pins(replica_.vm())) {
    if (checkpoint->id == id) return checkpoint;
  }
  return nullptr;
}

void Labels::note_arrival(const std::vector<Piece>& pieces) {
  for (auto& [id, lacking] : lacking_) lacking.shortfall.note_arrival(pieces);
}

void Labels::look_again() {
  stale_ = true;
  for (auto& [id, lacking] : lacking_) lacking.cursors.clear();
  wake();
}

void Labels::step() {
  const VmRecord* found = services_.catalog.vm(replica_.vm());
  if (found == nullptr) return;
  if (std::exchange(stale_, false) && attempt([&] { reconcile(VmRecord(*found)); })) retry_alarm_.after(kRetry);
  const bool is_cache = services_.catalog.is_cache(services_.catalog.self());
  for (auto it = lacking_.begin(); it != lacking_.end();) {
    const auto label = found->labels.find(it->first);
    if (it->second.shortfall.is_complete()) whole_[it->first] = it->second.shortfall.checkpoint()->id;
    if (it->second.shortfall.is_complete() || label == found->labels.end() || is_cache) {
      it = lacking_.erase(it);
      continue;
    }
    pull(label->second, (it++)->second);
    retry_alarm_.after(kRetry);
  }
  if (!whole_.empty() && !syncing_) enter_as_holder();
}

void Labels::reconcile(const VmRecord& record) {
  Store& store = services_.store;
  const Catalog& catalog = services_.catalog;
  const bool is_cache = catalog.is_cache(catalog.self());
  for (const auto& [id, label] : record.labels) {
    const std::string name = label_pin(id);
    const CheckpointPtr pinned = store.pinned(record.id, name);
    const bool unwanted =
        (label.deleted && !mark_of(pinned).newer_than(label.mark)) || (is_cache && catalog.has_full_holder(label));
    const bool settled = mark_of(pinned).id == label.mark.id && label.holders.contains(catalog.self());
    for (const char* suffix : {"/earlier", "/complete", "/own", "/latest"}) {
      if (unwanted || settled) store.pin(record.id, name + suffix, nullptr);
    }
    if (unwanted) {
      store.pin(record.id, name, nullptr);
      lacking_.erase(id);
      searches_.erase(id);
      checked_.erase(id);
    } else if (mark_of(pinned).id != label.mark.id) {
      if (!is_cache) fetch_map(id, label);
    } else if (!is_cache && std::exchange(checked_[id], label.mark.id) != label.mark.id) {
      Shortfall& shortfall = (lacking_[id] = {Shortfall(replica_.complete()), {}}).shortfall;
      shortfall.move_to(store, pinned);
    }
  }
}

void Labels::fetch_map(LabelId id, const Label& label) {
  const VmId vm = replica_.vm();
  if (const CheckpointPtr known = find(label.mark.id)) {
    services_.store.pin(vm, label_pin(id), known);
    return look_again();
  }
  std::vector<Neighbour> peers = services_.links.neighbours(vm);
  const auto likely = [&](const Neighbour& peer) {
    return label.holders.contains(peer.id) || label.mark.id.writer.machine == peer.id;
  };
  const Search search = searches_[id];
  if (std::ranges::any_of(peers, likely) && search.failures % 4 != 3) std::erase_if(peers, std::not_fn(likely));
  if (fetching_ || peers.empty()) return;
  if (services_.loop.now() < search.next) return retry_alarm_.at(search.next);
  std::vector<CheckpointPtr> bases;
  for (const auto& [name, checkpoint] : services_.store.pins(vm)) {
    if (checkpoint->id.sequence < label.mark.id.sequence) bases.push_back(checkpoint);
  }
  fetching_ = true;
  services_.maps.fetch(peers[search.failures % peers.size()].id, vm, MapPurpose::label, bases,
                       lifetime_.guard([this, id, wanted = label.mark.id](const CheckpointPtr& checkpoint) {
                         fetching_ = false;
                         look_again();
                         // A branch may have grown meanwhile, and its pin be the only one of the newer work.
                         const VmRecord* record = services_.catalog.vm(replica_.vm());
                         if (record == nullptr || record->labels.at(id).mark.id != wanted) return;
                         if (mark_of(checkpoint).id == wanted) {
                           searches_.erase(id);
                           return services_.store.pin(replica_.vm(), label_pin(id), checkpoint);
                         }
                         Search& failed = searches_[id];
                         failed.next = services_.loop.now() + std::min<Duration>(++failed.failures * kMapRetry, 1min);
                       }),
                       label.mark.id);
}

void Labels::pull(const Label& label, Lacking& lacking) {
  const std::vector<Neighbour> sources = puller_.label_sources();
  const auto holds_all = [&](const Neighbour& source) {
    return label.holders.contains(source.id) && !services_.catalog.is_cache(source.id);
  };
  const auto best = std::ranges::find_if(sources, holds_all);
  for (const Neighbour& source : sources) {
    // Until somebody has all of it, everyone is asked for what they have.
    if (best != sources.end() && (!holds_all(source) || source.link != best->link)) continue;
    FetchBatch batch(services_.fetcher, source.id, Priority::background,
                     source.link == LinkKind::lan ? Fetcher::Thrift::plain : Fetcher::Thrift::deduplicate);
    if (!batch.has_room()) continue;
    Sector& cursor = lacking.cursors[source.id];
    lacking.shortfall.lacking().visit({std::exchange(cursor, kAddressEnd), kAddressEnd}, [&](const Extent& extent) {
      if (batch.add({extent.value, extent.range})) return true;
      cursor = extent.range.start;
      return false;
    });
  }
}

void Labels::enter_as_holder() {
  syncing_ = true;
  const auto enter = [this, whole = std::exchange(whole_, {})](const Outcome& error) {
    syncing_ = false;
    look_again();
    const auto add_us = [&](VmRecord& record) {
      for (const auto& [id, checkpoint] : whole) {
        if (record.labels.contains(id) && record.labels[id].mark.id == checkpoint)
          record.labels[id].holders.insert(services_.catalog.self());
      }
    };
    if (!error && !attempt([&] { services_.catalog.update(replica_.vm(), add_us); })) return;
    for (const auto& [id, checkpoint] : whole) checked_.erase(id);
    stale_ = false;
    retry_alarm_.after(kRetry);
  };
  services_.loop.offload(
      Loop::Urgency::urgent, [&store = services_.store] { store.sync(); }, lifetime_.guard(enter));
}

}  // namespace vmroam
