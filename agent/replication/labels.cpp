#include "agent/replication/labels.hpp"

#include "common/model/map_difference.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kMapRetry = 500ms;
constexpr Duration kRetry = 5s;
// What is missing of labels with more extents than this is worked out for few of them at a time, since it takes memory.
// While nothing comes, one more is begun now and then, so that blocks without a holder keep no label waiting for ever.
constexpr size_t kLargeMap = 200'000;
constexpr Duration kLargeStall = 2min;

}  // namespace

Labels::Labels(const Services& services, Replica& replica, Puller& puller)
    : services_(services),
      replica_(replica),
      puller_(puller),
      timer_(services.loop, [this] { step(); }),
      retry_timer_(services.loop, [this] { look_again(); }) {
  puller.pull_requested.connect([this] { wake(); });
  note_loss(pieces_in(services.store.damaged()));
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
    const bool safe_elsewhere = !services_.catalog.holders(vm, id).empty();
    const auto same = std::ranges::find(pins, label.mark.id, [](const auto& pin) { return pin.second->id; });
    attempt([&, label_id = id] {
      if (pins.contains(name)) pin_earlier_tip(store, vm, label_id, pins.at(name));
      if (same != pins.end()) return store.pin(vm, name, same->second);
      // We may have the only copy of some of its blocks, and cannot tell until its map is here.
      for (const std::string& pin : {kCompletePin, kDamagedPin, kOwnPin, kLatestPin}) {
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
  for (auto& [id, incomplete] : incomplete_) {
    if (incomplete.blocks.note_arrival(pieces) && services_.loop.now() - last_progress_ < kGatewayTimeout)
      last_progress_ = services_.loop.now();
  }
}

void Labels::note_loss(const std::vector<Piece>& pieces) {
  const VmRecord* record = services_.catalog.vm(replica_.vm());
  if (record == nullptr) return;
  for (const auto& [id, label] : record->labels) {
    const CheckpointPtr pinned = services_.store.pinned(record->id, label_pin(id));
    if (!pinned || used_by(pinned->map, pieces).empty()) continue;
    damaged_.insert(id);
    checked_.erase(id);
    incomplete_.erase(id);
    whole_.erase(id);
    ++losses_;
    look_again();
  }
}

bool Labels::is_whole_here(LabelId id, const Label& label) const {
  return !damaged_.contains(id) &&
         mark_of(services_.store.pinned(replica_.vm(), label_pin(id) + kWholeSuffix)).id == label.mark.id;
}

void Labels::confirm_copy(const Asker& asker) {
  const VmRecord* record = services_.catalog.vm(replica_.vm());
  if (record == nullptr || services_.catalog.is_cache(services_.catalog.self())) fail("it is a cache itself");
  ++confirmations_given_;
  confirmed_.clear();
  wire::Message reply;
  wire::ConfirmedLabels& confirmed = *reply.mutable_confirmed();
  for (const auto& [id, label] : record->live_labels()) {
    if (is_whole_here(id, label)) encode(label.mark.id, confirmed.add_checkpoints());
  }
  services_.mesh.reply(asker, reply);
}

void Labels::ask_for_confirmation(const std::vector<MachineId>& holders) {
  if (holders.empty() || asking_) return;
  asking_ = true;
  wire::Message message;
  message.mutable_confirm_labels()->set_vm(number(replica_.vm()));
  const auto take = [this, confirmations_given = confirmations_given_](const Reply& reply) {
    asking_ = false;
    retry_timer_.after(kRetry);
    if (reply.error || confirmations_given != confirmations_given_) return;
    for (const wire::CheckpointId& id : reply.message.confirmed().checkpoints()) confirmed_.insert(decode(id));
    if (!confirmed_.empty()) look_again();
  };
  services_.mesh.request(holders[asks_++ % holders.size()], message, 2s, lifetime_.guard(take));
}

void Labels::look_again() {
  stale_ = must_rescan_ = true;
  wake();
}

// Looking through what is missing takes time in proportion to it.
void Labels::rescan_if_due() {
  if (must_rescan_ && services_.loop.now() < next_rescan_) return timer_.at(next_rescan_);
  if (!std::exchange(must_rescan_, false)) return;
  next_rescan_ = services_.loop.now();
  for (auto& [id, incomplete] : incomplete_) {
    incomplete.cursors.clear();
    incomplete.requested_before = 0;
    next_rescan_ += 4 * Duration(incomplete.blocks.missing().size());
  }
}

void Labels::step() {
  const VmRecord* found = services_.catalog.vm(replica_.vm());
  if (found == nullptr) return;
  if (incomplete_.empty()) last_progress_ = services_.loop.now();
  if (std::exchange(stale_, false) && attempt([&] { reconcile(VmRecord(*found)); })) retry_timer_.after(kRetry);
  rescan_if_due();
  const bool is_cache = services_.catalog.is_cache(services_.catalog.self());
  for (auto it = incomplete_.begin(); it != incomplete_.end();) {
    const auto label = found->labels.find(it->first);
    if (it->second.blocks.is_complete()) whole_[it->first] = it->second.blocks.checkpoint()->id;
    if (it->second.blocks.is_complete() || label == found->labels.end() || is_cache) {
      it = incomplete_.erase(it);
      continue;
    }
    pull(services_.catalog.holders(found->id, label->first), (it++)->second);
    retry_timer_.after(kRetry);
  }
  if (!whole_.empty() && !syncing_) enter_as_holder();
}

void Labels::reconcile(const VmRecord& record) {
  Store& store = services_.store;
  const Catalog& catalog = services_.catalog;
  const bool is_cache = catalog.is_cache(catalog.self());
  // A confirmation counts once: its holder may be gone by the time that another label names the same checkpoint.
  const std::set<CheckpointId> confirmed = std::exchange(confirmed_, {});
  Pins pins = store.pins(record.id);
  const auto is_unwanted = [&](LabelId id, const Label& label) {
    return (label.deleted && !mark_of(store.pinned(record.id, label_pin(id))).newer_than(label.mark)) ||
           (is_cache && confirmed.contains(label.mark.id));
  };
  // First the claims go, since a full disk may end what follows.
  std::vector<LabelId> lacked;
  for (const auto& [id, label] : record.labels) {
    if (label.holders.contains(catalog.self()) && (is_unwanted(id, label) || !is_whole_here(id, label)))
      lacked.push_back(id);
  }
  replica_.announce(&Report::lacked_labels, lacked);

  for (const auto& [name, checkpoint] : pins) {
    if (!name.starts_with(kLabelPins)) continue;
    const LabelId id{std::stoull(name.substr(kLabelPins.size(), 16), nullptr, 16)};
    if (record.forgotten.contains(id)) store.pin(record.id, name, nullptr);
  }
  std::erase_if(checked_, [&](const auto& entry) { return !record.labels.contains(entry.first); });
  std::erase_if(searches_, [&](const auto& entry) { return !record.labels.contains(entry.first); });

  std::set<MachineId> to_ask;
  awaiting_turn_.clear();
  bool has_moved_tips = false;
  for (const auto& [id, label] : record.labels) {
    const std::string name = label_pin(id);
    const CheckpointPtr pinned = store.pinned(record.id, name);
    const bool unwanted = is_unwanted(id, label);
    const bool listed = label.holders.contains(catalog.self());
    const bool whole = !unwanted && is_whole_here(id, label);
    if (!whole) store.pin(record.id, name + kWholeSuffix, nullptr);
    damaged_.erase(id);
    // The branch that takes a history in may be a label that this pass has been to, or has yet to come to.
    if (keep_other_histories(record, id, pins, unwanted || whole)) {
      pins = store.pins(record.id);
      has_moved_tips = true;
    }
    if (unwanted || whole) drop_interim_pins(id, pins);
    if (unwanted) {
      store.pin(record.id, name, nullptr);
      incomplete_.erase(id);
      searches_.erase(id);
      checked_.erase(id);
    } else if (is_cache) {
      checked_.erase(id);
      if (const auto pin = pins.lower_bound(name); pin != pins.end() && pin->first.starts_with(name))
        to_ask.merge(catalog.holders(record.id, id));
    } else if (mark_of(pinned).id != label.mark.id) {
      fetch_map(id, label);
    } else if (!(whole && listed) && checked_[id] != label.mark.id) {
      pinned->map.size() > kLargeMap ? awaiting_turn_.push_back(id) : begin_to_complete(id, replica_.complete());
    }
  }
  complete_next_large(record);
  std::erase_if(to_ask, [&](MachineId holder) { return !services_.mesh.reachable(holder); });
  if (confirmed.empty()) ask_for_confirmation({to_ask.begin(), to_ask.end()});
  if (has_moved_tips) look_again();
}

void Labels::begin_to_complete(LabelId id, const CheckpointPtr& whole) {
  const CheckpointPtr pinned = services_.store.pinned(replica_.vm(), label_pin(id));
  checked_[id] = pinned->id;
  (incomplete_[id] = {MissingBlocks(whole), {}}).blocks.move_to(services_.store, pinned);
}

// Takes the one that is nearest to a checkpoint that is all here, once little else is missing. One that hardly differs
// from that checkpoint, as a new snapshot does, takes no memory and does not wait.
void Labels::complete_next_large(const VmRecord& record) {
  if (awaiting_turn_.empty()) return;
  retry_timer_.after(kRetry);
  const auto pinned = [&](LabelId id) { return services_.store.pinned(record.id, label_pin(id)); };
  std::vector<CheckpointPtr> wholes{replica_.complete()};
  for (const auto& [id, label] : record.labels) {
    if (is_whole_here(id, label) && mark_of(pinned(id)).id == label.mark.id) wholes.push_back(pinned(id));
  }
  std::optional<std::pair<uint64_t, LabelId>> best;
  CheckpointPtr nearest;
  for (const LabelId id : awaiting_turn_) {
    const CheckpointPtr checkpoint = pinned(id);
    for (const CheckpointPtr& whole : checkpoint ? wholes : std::vector<CheckpointPtr>()) {
      const uint64_t theirs = mark_of(whole).id.sequence;
      const uint64_t distance = std::max(checkpoint->id.sequence, theirs) - std::min(checkpoint->id.sequence, theirs);
      if (best && best->first <= distance) continue;
      best = {distance, id};
      nearest = whole;
    }
  }
  if (!best) return;
  const bool is_near = nearest && difference_from(nearest->map, pinned(best->second)->map, 0).next == 0;
  if (!is_near && !take_turn_for_large()) return;
  begin_to_complete(best->second, nearest);
  std::erase(awaiting_turn_, best->second);
}

bool Labels::take_turn_for_large() {
  size_t missing = replica_.complete() ? 0 : replica_.latest().missing().size();
  for (const auto& [id, incomplete] : incomplete_) missing += incomplete.blocks.missing().size();
  if (std::exchange(missing_before_large_, missing) != missing) large_stalled_since_ = services_.loop.now();
  if (missing > kLargeMap && services_.loop.now() - large_stalled_since_ < kLargeStall) return false;
  large_stalled_since_ = services_.loop.now();
  return true;
}

// One term chain may have left two histories behind, and its branch names only one of them. The other gets a branch as
// soon as a map shows it, and at the latest when its pin is about to go. Returns whether there was one.
bool Labels::keep_other_histories(const VmRecord& record, LabelId id, const Pins& pins, bool is_last_chance) {
  bool found = false;
  const Label& label = record.labels.at(id);
  const std::string name = label_pin(id);
  for (const auto& [pin, tip] : other_tips(pins, id, label)) {
    const CheckpointPtr named = find(label.mark.id);
    if (!is_last_chance && (!named || pin == name || tip->mark().newer_than(label.mark))) continue;
    // With no map to go by: only a copy of our data folder can have written in our term without our knowing.
    const bool has_parted = named ? !named->may_descend_from(tip->id)
                                  : services_.store.wrote(tip->id) && tip->manifest->term == label.mark.term &&
                                        tip->id.writer != label.mark.id.writer;
    if (!has_parted) continue;
    keep_as_branch(services_.catalog, services_.store, record.id, tip, named ? named.get() : tip.get(), id);
    found = true;
    if (is_last_chance) continue;
    // It is a tip of this label no longer, but still stands in for the blocks that the two share.
    services_.store.pin(record.id, name + "/parted" + pin.substr(name.size()), tip);
    services_.store.pin(record.id, pin, nullptr);
  }
  return found;
}

// The pins that kept a label's blocks while we did not have all of it.
void Labels::drop_interim_pins(LabelId id, const Pins& pins) {
  const std::string name = label_pin(id);
  for (auto pin = pins.upper_bound(name); pin != pins.end() && pin->first.starts_with(name); ++pin) {
    if (pin->first != name + kWholeSuffix) services_.store.pin(replica_.vm(), pin->first, nullptr);
  }
}

void Labels::fetch_map(LabelId id, const Label& label) {
  const VmId vm = replica_.vm();
  if (const CheckpointPtr known = find(label.mark.id)) {
    pin_tip(services_.store, vm, id, known);
    return look_again();
  }
  std::vector<Neighbour> peers = services_.fetcher.holders_in_reach(vm);
  const auto likely = [&](const Neighbour& peer) {
    return label.holders.contains(peer.id) || label.mark.id.writer.machine == peer.id;
  };
  const Search search = searches_[id];
  if (std::ranges::any_of(peers, likely) && search.failures % 4 != 3) std::erase_if(peers, std::not_fn(likely));
  if (fetching_ || peers.empty()) return;
  if (services_.loop.now() < search.next) return retry_timer_.at(search.next);
  std::vector<CheckpointPtr> bases;
  for (const auto& [name, checkpoint] : services_.store.pins(vm)) {
    if (checkpoint->id.sequence < label.mark.id.sequence || name == kLatestPin) bases.push_back(checkpoint);
  }
  fetching_ = true;
  services_.fetcher.fetch_map(
      peers[search.failures % peers.size()].id, vm, MapPurpose::label, bases,
      lifetime_.guard([this, id, wanted = label.mark.id](const CheckpointPtr& checkpoint) {
        fetching_ = false;
        look_again();
        // A branch may have grown meanwhile, and its pin be the only one of the newer work.
        const VmRecord* record = services_.catalog.vm(replica_.vm());
        if (record == nullptr || !record->labels.contains(id) || record->labels.at(id).mark.id != wanted) return;
        if (mark_of(checkpoint).id == wanted) {
          searches_.erase(id);
          return pin_tip(services_.store, replica_.vm(), id, checkpoint);
        }
        Search& failed = searches_[id];
        failed.next = services_.loop.now() + std::min<Duration>(++failed.failures * kMapRetry, 1min);
      }),
      label.mark.id);
}

void Labels::pull(const std::set<MachineId>& holders, Incomplete& incomplete) {
  const std::vector<Neighbour> sources = puller_.label_sources(services_.loop.now() - last_progress_);
  const auto holds_all = [&](const Neighbour& source) { return holders.contains(source.id); };
  const auto best = std::ranges::find_if(sources, holds_all);
  const bool holder_in_reach =
      std::ranges::any_of(holders, [&](MachineId holder) { return services_.mesh.reachable(holder); });
  const MachineId gateway = puller_.current_gateway();
  for (const Neighbour& source : sources) {
    if (best != sources.end() && (!holds_all(source) || source.link != best->link)) continue;
    // Until a source has all of it, we ask the gateway, who is fetching it. With no holder in reach, everyone is
    // asked for what they have.
    if (best == sources.end() && holder_in_reach && source.id != gateway) continue;
    FetchBatch batch(services_.fetcher, source.id, Priority::background,
                     source.link == LinkKind::lan ? Deduplication::off : Deduplication::on);
    if (!batch.has_room()) continue;
    Sector& cursor = incomplete.cursors[source.id];
    const ExtentMap& missing = incomplete.blocks.missing();
    incomplete.requested_before = services_.fetcher.first_unrequested(missing, incomplete.requested_before);
    missing.visit({std::max(incomplete.requested_before, std::exchange(cursor, kAddressEnd)), kAddressEnd},
                  [&](const Extent& extent) {
                    if (batch.add({extent.value, extent.range})) return true;
                    cursor = extent.range.start;
                    return false;
                  });
  }
}

void Labels::enter_as_holder() {
  syncing_ = true;
  const auto enter = [this, whole = std::exchange(whole_, {}), losses = losses_](const Outcome& error) {
    syncing_ = false;
    look_again();
    const auto add_us = [&](VmRecord& record) {
      for (const auto& [id, checkpoint] : whole) {
        const CheckpointPtr pinned = services_.store.pinned(record.id, label_pin(id));
        // Meanwhile a branch may have grown, or we may have become a cache.
        if (checked_[id] != checkpoint || mark_of(pinned).id != checkpoint || !record.labels.contains(id) ||
            record.labels.at(id).mark.id != checkpoint)
          continue;
        services_.store.pin(record.id, label_pin(id) + kWholeSuffix, pinned);
        record.labels.at(id).holders.insert(services_.catalog.self());
      }
    };
    if (!error && losses == losses_ && !attempt([&] { services_.catalog.update(replica_.vm(), add_us); })) return;
    for (const auto& [id, checkpoint] : whole) checked_.erase(id);
    stale_ = false;
    retry_timer_.after(kRetry);
  };
  services_.loop.offload(
      Loop::Urgency::urgent, [&store = services_.store] { store.sync(); }, lifetime_.guard(enter));
}

}  // namespace vmroam
