#include "agent/replication/vault_uploads.hpp"

#include "agent/memory/saved_memory.hpp"
#include "agent/vault/collection.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr Duration kHurryLease = 4s;
constexpr Duration kUploadReviewGap = 200ms;
constexpr Duration kFirstUploadRetry = 2s;
constexpr Duration kLongestUploadRetry = 10min;
constexpr Duration kUploaderGrace = 2min;
constexpr Duration kPartialUploadGap = 1min;
constexpr Duration kFirstCollection = 10min;
constexpr Duration kCollectionGap = 6h;

}  // namespace

VaultUploads::VaultUploads(Loop& loop, const Config& config, Catalog& catalog, const Mesh& mesh, Links& links,
                           Store& store, Replication& replication, Vaults& vaults)
    : loop_(loop),
      config_(config),
      catalog_(catalog),
      mesh_(mesh),
      links_(links),
      store_(store),
      replication_(replication),
      vaults_(vaults),
      timer_(loop, [this] { step(); }) {
  const auto wake = [this](auto&&...) {
    if (!vaults_.all().empty()) timer_.after(kUploadReviewGap);
  };
  catalog.changed.connect(wake);
  links.changed.connect(wake);
  replication.changed.connect(wake);
  vaults.settled.connect([this] { timer_.soon(); });
  MailParts& mail = vaults.parts().mail;
  mail.usage_of = [this](VmId vm) { return replication_.at(vm).usage.encoded(); };
  mail.usage_heard.connect([this](VmId vm, const std::string& usage) {
    if (ReplicatedVm* found = replication_.find(vm)) found->usage.take_if_newer(usage);
  });
}

void VaultUploads::hurry(VaultLink& link, VmId vm) {
  OfVm& state = states_[link.id()].vms[vm];
  if (std::exchange(state.hurried_until, loop_.now() + kHurryLease) < loop_.now()) {
    state.retry_delay = {};
    state.unfinished.reset();
    if (link.trouble()) link.refresh();
  }
  timer_.soon();
}

bool VaultUploads::deliver(VmId vm, Instant since) {
  const VmRecord* record = catalog_.vm(vm);
  bool is_owed = false;
  for (VaultLink* link : record != nullptr ? vaults_.all() : std::vector<VaultLink*>()) {
    if (link->is_metered() || patience(*link, *record) != 0s || failure(*link, vm, since)) continue;
    is_owed = is_owed || (link->is_looking_since(since) && !link->is_silent());
    if (link->is_in_reach() && !has_all(*link, vm, mark_of(newest_to_offer(*link, *record)))) {
      hurry(*link, vm);
      is_owed = true;
    }
  }
  return is_owed;
}

bool VaultUploads::has_all(const VaultLink& link, VmId vm, const Mark& goal) const {
  const VmRecord* record = catalog_.vm(vm);
  return record != nullptr && link.is_in_reach() && (!goal || has_checkpoint(link, *record, goal)) &&
         !missing_label(link, *record);
}

Outcome VaultUploads::failure(const VaultLink& link, VmId vm, Instant since) const {
  if (link.trouble() && link.troubled_at() >= since) return link.trouble();
  const auto of_vault = states_.find(link.id());
  if (of_vault == states_.end() || !of_vault->second.vms.contains(vm)) return std::nullopt;
  const OfVm& state = of_vault->second.vms.at(vm);
  return state.failed_at >= since ? state.failure : std::nullopt;
}

VaultUploads::Progress VaultUploads::progress(MachineId vault) const {
  Progress sum;
  for (const auto& [id, state] : states_) {
    if (!state.running || (vault != MachineId::none && id != vault)) continue;
    sum.done_bytes += state.running->done_bytes;
    sum.total_bytes += state.running->total_bytes;
  }
  return sum;
}

double VaultUploads::bytes_per_second(MachineId vault, VmId vm) const {
  const Running* running = states_.contains(vault) ? states_.at(vault).running.get() : nullptr;
  // The first pack is read at once, long before it has crossed.
  if (running == nullptr || running->upload.vm != vm || loop_.now() - running->began < 10s) return 0;
  return static_cast<double>(running->done_bytes) / seconds_in(loop_.now() - running->began);
}

void VaultUploads::step() {
  for (VaultLink* link : vaults_.all()) {
    OfVault& state = states_[link->id()];
    std::erase_if(state.vms, [&](const auto& entry) { return catalog_.vm(entry.first) == nullptr; });
    upload_next(*link, state);
    collect_if_due(*link, state);
  }
}

void VaultUploads::upload_next(VaultLink& link, OfVault& state) {
  const Instant now = loop_.now();
  const auto is_hurried = [&](VmId vm) { return state.vms.contains(vm) && now < state.vms.at(vm).hurried_until; };
  std::optional<vault::Upload> next;
  for (const VmRecord* record : catalog_.vms()) {
    OfVm& of_vm = state.vms[record->id];
    if (!link.is_in_reach()) of_vm.unfinished.reset();  // or it would keep its blocks here for good
    if (!link.is_in_reach() || (link.is_metered() && !is_hurried(record->id))) continue;
    const std::optional<vault::Upload> due = due_upload(link, *record, of_vm);
    const auto order = [&](VmId vm) { return std::pair(!is_hurried(vm), state.vms.at(vm).last_upload); };
    if (due && (!next || order(due->vm) < order(next->vm))) next = due;
  }
  const bool is_any_hurried = std::ranges::any_of(catalog_.vms(), is_hurried, &VmRecord::id);
  link.set_hurried(is_any_hurried);
  if (is_any_hurried) timer_.after(kHurryLease);
  if (state.running) {
    // What it has stored stays, and is found by the next try.
    const VmId vm = state.running->upload.vm;
    if (catalog_.vm(vm) == nullptr || (!is_hurried(vm) && (link.is_metered() || (next && is_hurried(next->vm)))))
      state.running->is_wanted = false;
    return;
  }
  for (const VmRecord* record : catalog_.vms()) {
    if (!next && link.is_in_reach() && !link.is_metered() && !link.has_news())
      next = due_partial_upload(link, *record, state.vms.at(record->id));
  }
  if (!next) return;
  // A collector must know of a snapshot before it sees the snapshot's point.
  if (link.has_news()) return is_hurried(next->vm) ? link.tell_all() : void();
  start(link, state, *next);
}

// A primary that lacks blocks can still offer its latest, if the vault has those.
CheckpointPtr VaultUploads::newest_to_offer(const VaultLink& link, const VmRecord& record) const {
  const Replica& replica = replication_.at(record.id).replica;
  CheckpointPtr newest = replica.durable_complete();
  if (record.term.primary == catalog_.self() && replica.durable_latest() != newest) {
    bool is_obtainable = true;
    const HeldPoint* base = link.held(record.id, record.term.base);
    // Whatever it lacks it has not written, and so is of its term's base.
    if (base == nullptr || !base->is_whole || !mark_of(replica.durable_latest()).reaches(record.term)) {
      replica.latest().without_damage(store_).missing().visit_all([&](const Extent& extent) {
        link.survey()->visit_missing({extent.value, extent.range}, [&](SectorRange) { is_obtainable = false; });
        return is_obtainable;
      });
    }
    if (is_obtainable) newest = replica.durable_latest();
  }
  // Memory that is still being saved would go as it is, and not as references.
  const bool is_being_saved = newest && store_.has_head(record.id) &&
                              newest->layout().find(VolumeKind::memory) != nullptr &&
                              !has_saved_memory(newest->layout());
  return mark_of(newest).belongs_to(record.term) && !is_being_saved ? newest : nullptr;
}

bool VaultUploads::has_checkpoint(const VaultLink& link, const VmRecord& record, const Mark& mark) const {
  return std::ranges::any_of(link.survey()->points, [&](const auto& entry) {
    const vault::SurveyedPoint& point = entry.second;
    return point.vm == record.id && point.is_safe && point.head.may_descend_from(mark.id) &&
           (point.head.id == mark.id || point.mark().belongs_to(record.term));
  });
}

CheckpointPtr VaultUploads::missing_label(const VaultLink& link, const VmRecord& record) const {
  for (const auto& [id, label] : record.labels) {
    const vault::SurveyedPoint* point = link.survey()->find({record.id, label.mark.id}, true);
    if (label.deleted || (point != nullptr && point->is_safe)) continue;
    CheckpointPtr pinned = store_.pinned(record.id, label_pin(id));
    if (mark_of(pinned).id != label.mark.id) continue;
    if (catalog_.holders(record.id, id).contains(catalog_.self())) return pinned;
  }
  return nullptr;
}

Duration VaultUploads::patience(const VaultLink& link, const VmRecord& record) const {
  if (record.term.primary == catalog_.self()) return 0s;
  const auto goes_first = [&](const Member* machine) {
    return mesh_.reachable(machine->id) && link.is_used_by(machine->id) &&
           (machine->id == record.term.primary || (machine->id < catalog_.self() && !machine->is_cache));
  };
  return std::ranges::count_if(catalog_.machines(), goes_first) * (config_.max_lag + kUploaderGrace);
}

std::optional<vault::Upload> VaultUploads::due_upload(const VaultLink& link, const VmRecord& record, OfVm& state) {
  const Instant now = loop_.now();
  const CheckpointPtr newest = newest_to_offer(link, record);
  if (std::exchange(state.seen, mark_of(newest).id) != state.seen) state.last_change = now;
  const bool lacks_newest = newest && !has_checkpoint(link, record, newest->mark());
  const CheckpointPtr label = missing_label(link, record);
  if (!lacks_newest && !label) {
    state.behind_since = kNever;
    state.failure.reset();
    state.unfinished.reset();
    return std::nullopt;
  }
  const size_t objects = link.survey()->packs.size() + link.survey()->points.size();
  if (std::exchange(state.seen_vault_objects, objects) != objects || state.behind_since == kNever)
    state.vault_moved_at = now;
  state.behind_since = std::min(state.behind_since, now);

  const bool is_hurried = now < state.hurried_until;
  const Report* primary = catalog_.report(record.id, record.term.primary);
  const bool is_in_use = primary != nullptr && primary->activity != Activity::stopped &&
                         (primary->machine == catalog_.self() || mesh_.reachable(primary->machine));
  const Duration newest_in = upload_due_in({is_in_use, links_.machine_state().power, now - state.last_change,
                                            now - state.last_upload, now - state.behind_since, config_.max_lag});
  const bool takes_newest = lacks_newest && (is_hurried || newest_in == 0s);
  Instant due = state.failed_at + state.retry_delay;
  if (!is_hurried) due = std::max({due, state.vault_moved_at + patience(link, record), label ? now : now + newest_in});
  if (due > now) return timer_.at(due), std::nullopt;
  if (state.unfinished) return state.unfinished;
  if (!takes_newest) return vault::Upload{record.id, catalog_.name_of(record.id), label, true};

  // The first of each hour is a backup, and so is what a VM ends with.
  const auto hour_of = [](WallTime time) { return std::chrono::floor<std::chrono::hours>(time); };
  const vault::SurveyedPoint* base = link.survey()->base_for(record.id, *newest);
  return vault::Upload{record.id, catalog_.name_of(record.id), newest,
                       !is_in_use || base == nullptr || hour_of(base->head.time) != hour_of(newest->time)};
}

// Machines that part just after a handover each have some of the blocks, and may not meet again.
std::optional<vault::Upload> VaultUploads::due_partial_upload(const VaultLink& link, const VmRecord& record,
                                                              OfVm& state) {
  std::vector<vault::Upload> wanted;
  const auto consider = [&](const CheckpointPtr& checkpoint, bool is_lasting) {
    const vault::SurveyedPoint* point = link.survey()->find({record.id, checkpoint->id}, is_lasting);
    if (point == nullptr || !point->is_whole())
      wanted.push_back({record.id, catalog_.name_of(record.id), checkpoint, is_lasting, {}, true});
  };
  for (const auto& [id, label] : record.live_labels()) {
    if (!catalog_.holders(record.id, id).empty()) continue;
    if (const CheckpointPtr pinned = store_.pinned(record.id, label_pin(id)); mark_of(pinned).id == label.mark.id)
      consider(pinned, true);
  }
  const Replica& replica = replication_.at(record.id).replica;
  const CheckpointPtr latest = replica.durable_latest();
  if (latest && !replica.latest().is_complete() && latest->mark().belongs_to(record.term) &&
      !has_checkpoint(link, record, latest->mark()))
    consider(latest, false);

  // Most are whole here, or in the vault, long before the gap is over.
  const Instant now = loop_.now();
  if (wanted.empty()) return state.next_partial = kNever, std::nullopt;
  const bool is_due = now >= state.next_partial;
  if (is_due || state.next_partial == kNever) state.next_partial = now + kPartialUploadGap;
  timer_.at(state.next_partial);
  if (!is_due) return std::nullopt;
  for (const vault::Upload& upload : wanted) {
    if (!upload.is_lasting && !replication_.out_of_reach(record.id, replica.latest())) continue;
    const vault::SurveyedPoint* point = link.survey()->find({record.id, upload.checkpoint->id}, upload.is_lasting);
    if (point == nullptr || !point->has_safe_map || can_add_to(link, *upload.checkpoint)) return upload;
  }
  return std::nullopt;
}

bool VaultUploads::can_add_to(const VaultLink& link, const Checkpoint& checkpoint) const {
  std::vector<Piece> missing;
  checkpoint.map.visit_all([&](const Extent& extent) {
    link.survey()->visit_missing({extent.value, extent.range}, [&](SectorRange gap) {
      missing.push_back({extent.value, gap});
    });
  });
  return bytes_in(store_.absent(missing)) < bytes_in(missing);
}

void VaultUploads::start(VaultLink& link, OfVault& state, const vault::Upload& upload) {
  const auto running = state.running = std::make_shared<Running>();
  running->upload = upload;
  if (has_saved_memory(upload.checkpoint->layout())) {
    running->upload.used = replication_.at(upload.vm).usage.ranges_so_far();
    running->upload.early = link.early_pages(upload.vm);
  }
  running->began = loop_.now();
  const auto work = [running, &store = store_](vault::Session& session) {
    session.progress = [running](uint64_t done, uint64_t total) {
      running->done_bytes = done;
      running->total_bytes = total;
      if (!running->is_wanted) fail("the upload has made way.");
    };
    vault::upload(session, store, running->upload);
  };
  link.run(work, [this, &link, &state, running](const Outcome& error) {
    state.running.reset();
    timer_.soon();
    OfVm& of_vm = state.vms[running->upload.vm];
    of_vm.last_upload = running->began;
    of_vm.unfinished.reset();
    if (error) link.refresh(vault::Depth::thorough);
    if (error && !running->is_wanted) return;
    const bool lacks_blocks = error && error->system_error() == ENODATA;
    if (!lacks_blocks) link.note_write(error);
    of_vm.failure = error;
    of_vm.retry_delay = error ? std::clamp(2 * of_vm.retry_delay, kFirstUploadRetry, kLongestUploadRetry) : 0s;
    if (error) of_vm.failed_at = loop_.now();
    if (error && !lacks_blocks && !running->upload.is_partial) of_vm.unfinished = running->upload;
    // What it still lacks was written since this began.
    if (!error) of_vm.behind_since = of_vm.vault_moved_at = running->began;
  });
}

void VaultUploads::collect_if_due(VaultLink& link, OfVault& state) {
  const Instant now = loop_.now();
  if (state.next_collection == Instant()) state.next_collection = now + kFirstCollection;
  if (now < state.next_collection) return timer_.at(state.next_collection);
  if (state.is_collecting || state.running || !link.is_in_reach() || link.is_metered() || link.has_news() ||
      links_.machine_state().power == PowerState::on_battery)
    return;
  state.is_collecting = true;
  state.next_collection = now + kCollectionGap;
  const auto work = [](vault::Session& session) {
    if (has_garbage(session)) collect(session, vault::kDoomDelay);
  };
  link.run(work, [this, &link, &state](const Outcome& error) {
    state.is_collecting = false;
    timer_.soon();
    if (!error) return;
    log::warning("cannot collect the garbage of the vault {}: {}", link.name(), error->what());
    link.refresh(vault::Depth::thorough);
  });
}

}  // namespace vmroam
