#include "agent/replication/replica.hpp"

#include "common/log.hpp"
#include "policies/holders.hpp"

namespace vmroam {
namespace {

const std::string kGoalPin = "goal";
constexpr Duration kProgressGap = 1s;
constexpr Duration kMapRetryDelay = 250ms;
constexpr Duration kFailureDelay = 1s;
// After a pause, a cut waits so long for the rest of the guest's writes and their flush.
constexpr Duration kPause = 1s;
constexpr Duration kFirstCutDelay = 20ms;

std::vector<CheckpointPtr> pins_of_all(const Store& store, const std::string& name) {
  std::vector<CheckpointPtr> found;
  for (const VmId vm : store.vms()) {
    if (CheckpointPtr checkpoint = store.pinned(vm, name)) found.push_back(std::move(checkpoint));
  }
  return found;
}

}  // namespace

Replica::Replica(const Services& services, VmId vm)
    : services_(services),
      vm_(vm),
      complete_(services.store.pinned(vm, kCompletePin)),
      timer_(services.loop, [this] { step(); }) {
  report_.vm = vm;
  // A crash can come between evicting blocks and saying so.
  if (complete_ && services.catalog.is_cache(services.catalog.self()) &&
      !services.store.absent({vm, complete_}, kEverywhere, 1).empty())
    note_eviction();
  latest_ = MissingBlocks(complete_);
  if (!complete_) damaged_complete_.move_to(services.store, services.store.pinned(vm, kDamagedPin));
  take_latest_from_store();
  note_loss(pieces_in(services.store.damaged()));
  if (services.catalog.report(vm, services.catalog.self()) == nullptr) keep_work_of_earlier_name();
  wake();
}

// A machine that has joined again cannot tell what it wrote under its old name, so it takes its latest for its own.
// Work that it already keeps as its own gives way only to a writer whose blocks are all here.
void Replica::keep_work_of_earlier_name() {
  Store& store = services_.store;
  const CheckpointPtr& latest = latest_.checkpoint();
  const CheckpointPtr own = store.pinned(vm_, kOwnPin);
  if (!latest || latest->id.writer.machine == services_.catalog.self()) return;
  bool has_writers_blocks = true;
  latest_.missing().visit_all([&](const Extent& extent) {
    if (extent.value.writer == latest->id.writer) has_writers_blocks = false;
  });
  if (!own || own->id.writer.machine == latest->id.writer.machine ||
      (has_writers_blocks && latest->may_descend_from(own->id)))
    store.pin(vm_, kOwnPin, latest);
}

bool Replica::is_current() const {
  const VmRecord* record = services_.catalog.vm(vm_);
  const Mark mine = mark_of(latest_.checkpoint());
  if (record == nullptr || !mine.reaches(record->term)) return false;
  return std::ranges::none_of(services_.fetcher.reports(vm_), [&](const Report* report) {
    return report->machine != services_.catalog.self() && report->latest.belongs_to(record->term) &&
           report->latest.newer_than(mine);
  });
}

bool Replica::is_map_coming() const {
  return services_.fetcher.best_to_follow(vm_, mark_of(latest_.checkpoint())) != MachineId::none;
}

bool Replica::is_on_main(const Mark& mark) const {
  const VmRecord* record = services_.catalog.vm(vm_);
  const CheckpointPtr& latest = latest_.checkpoint();
  if (record == nullptr) return false;
  if (!mark_of(latest).belongs_to(record->term)) return mark.belongs_to(record->term);
  return latest->descends_from(mark.id) ||
         (mark.belongs_to(record->term) && (mark.newer_than(latest->mark()) || latest->may_descend_from(mark.id)));
}

bool Replica::is_published() const {
  return synced_once_ && !unreported_loss_ && durable_.latest == latest_.checkpoint() &&
         durable_.complete == complete_ && (!latest_.is_complete() || complete_ == latest_.checkpoint());
}

void Replica::open_head() {
  const VmRecord* record = services_.catalog.vm(vm_);
  invariant(is_current() && record->term.primary == services_.catalog.self(), "only a current primary writes");
  reopen_head(record->term.rank);
}

void Replica::reopen_head(const TermRank& term) {
  services_.database.check_health();  // else its record may say that we have given the VM away
  end_transfer();
  std::set<Writer> reported;
  for (const Report* report : services_.fetcher.reports(vm_))
    reported.insert({report->latest.id.writer, report->complete.id.writer});
  services_.store.open_head(vm_, term, std::nullopt, reported);
  head_term_ = term;
  changed();
}

bool Replica::is_overruled() const {
  const VmRecord* record = services_.catalog.vm(vm_);
  return record != nullptr && services_.store.has_head(vm_) &&
         (head_term_ != record->term.rank || record->term.primary != services_.catalog.self() || !is_current());
}

void Replica::close_head() {
  services_.store.close_head(vm_, services_.loop.wall_time());
  take_latest_from_store();
}

void Replica::rewind_to(const Checkpoint& source) {
  const VmRecord* record = services_.catalog.vm(vm_);
  invariant(is_current() && record->term.primary == services_.catalog.self(), "only a current primary writes");
  end_transfer();
  services_.store.copy_checkpoint(vm_, record->term.rank, source, source.layout(), services_.loop.wall_time());
  take_latest_from_store();
}

void Replica::note_eviction() {
  services_.store.pin(vm_, kCompletePin, nullptr);
  services_.store.pin(vm_, kDamagedPin, nullptr);
  complete_.reset();
  transfer_.reset();
  latest_ = damaged_complete_ = {};
  fetched_beyond_complete_ = unreported_arrivals_ = true;
  take_latest_from_store();
}

void Replica::checkpoint(Checkpointed done) {
  waiting_.push_back(std::move(done));
  wake();
}

void Replica::take_latest_from_store() {
  const CheckpointPtr latest = services_.store.pinned(vm_, kLatestPin);
  if (latest == latest_.checkpoint()) return;
  // A clone of what is all here need not be looked through.
  if (latest && !latest_.checkpoint() && !services_.catalog.is_cache(services_.catalog.self())) {
    for (const CheckpointPtr& whole : pins_of_all(services_.store, kCompletePin)) {
      if (latest->builds_on(whole->id)) latest_ = MissingBlocks(whole);
    }
    latest_.note_loss(pieces_in(services_.store.damaged()));
  }
  latest_.move_to(services_.store, latest);
  wake();
  changed();
}

void Replica::step() {
  const Outcome error = attempt([&] {
    settle_damaged_complete();
    follow();
    promote();
  });
  if (error) {
    if (!std::exchange(failing_, true)) log::warning("{}", error->what());
    timer_.after(kFailureDelay);
  }
  if (syncing_) return;
  if (services_.store.is_dirty(vm_) && !has_put_off_cut_) {
    const Instant overdue = services_.loop.now() - cut_interval(services_.links.neighbours(vm_));
    has_put_off_cut_ = last_cut_ + kPause < overdue;
    if (has_put_off_cut_) last_cut_ = overdue + kFirstCutDelay;
  }
  bool cut = false;
  if (const Instant due = next_sync_due(cut); due <= services_.loop.now()) {
    sync(cut);
  } else {
    timer_.at(due);
  }
}

void Replica::follow() {
  if (following_ || services_.store.has_head(vm_)) return;
  // After a takeover the main history may begin from a checkpoint that we have, and nobody offers.
  if (const VmRecord* record = services_.catalog.vm(vm_);
      record != nullptr && !mark_of(latest_.checkpoint()).belongs_to(record->term)) {
    for (const auto& [name, checkpoint] : services_.store.pins(vm_)) {
      if (checkpoint->id == record->term.base) adopt(checkpoint);
    }
  }
  const MachineId holder = services_.fetcher.best_to_follow(vm_, mark_of(latest_.checkpoint()));
  if (holder == MachineId::none) return;
  if (services_.loop.now() < next_follow_) return timer_.at(next_follow_);
  following_ = true;
  // A VM that is new to us may be a clone of another.
  const std::vector<CheckpointPtr> bases =
      latest_.checkpoint() ? std::vector{latest_.checkpoint(), complete_} : pins_of_all(services_.store, kLatestPin);
  services_.fetcher.fetch_map(holder, vm_, MapPurpose::follow, bases,
                              lifetime_.guard([this](const CheckpointPtr& checkpoint) {
                                following_ = false;
                                next_follow_ = services_.loop.now() + kMapRetryDelay;
                                wake();
                                if (checkpoint) adopt(checkpoint);
                              }));
}

void Replica::adopt(const CheckpointPtr& checkpoint) {
  const VmRecord* record = services_.catalog.vm(vm_);
  const CheckpointPtr& current = latest_.checkpoint();
  if (record == nullptr || services_.store.has_head(vm_) || !checkpoint->mark().belongs_to(record->term) ||
      (mark_of(current).belongs_to(record->term) && !checkpoint->mark().newer_than(current->mark()))) {
    return;
  }
  Store& store = services_.store;
  const bool wrote_current = current && store.wrote(current->id);
  const auto is_left = [&](const CheckpointPtr& other) {
    return is_left_behind(services_.catalog, services_.store, vm_, other, *checkpoint);
  };
  // A branch is announced as soon as it is made, so what it names must be durable first.
  if (is_left(current) && durable_.latest != current) return;
  for (const CheckpointPtr& left :
       {complete_, damaged_complete_.checkpoint(), store.pinned(vm_, kOwnPin), wrote_current ? current : nullptr}) {
    if (is_left(left)) keep_as_branch(services_.catalog, services_.store, vm_, left, checkpoint.get());
  }
  if (wrote_current) store.pin(vm_, kOwnPin, current);
  if (is_left(store.pinned(vm_, kOwnPin))) store.pin(vm_, kOwnPin, nullptr);
  store.pin(vm_, kLatestPin, checkpoint);
  if (!checkpoint->extends(mark_of(complete_).id)) fetched_beyond_complete_ = true;
  next_follow_ = {};
  take_latest_from_store();
}

void Replica::begin_transfer(const CheckpointPtr& goal) {
  adopt(goal);
  const VmRecord* record = services_.catalog.vm(vm_);
  if (record == nullptr || services_.store.has_head(vm_) || !goal->mark().belongs_to(record->term)) return;
  if (!mark_of(latest_.checkpoint()).belongs_to(record->term) || !latest_.checkpoint()->may_descend_from(goal->id))
    return;
  if (goal->id == mark_of(latest_.checkpoint()).id) {
    transfer_ = latest_;
  } else {
    services_.store.pin(vm_, kGoalPin, goal);
    transfer_.emplace(complete_).move_to(services_.store, goal);
  }
  wake();
  changed();
}

void Replica::end_transfer() {
  if (!transfer_) return;
  transfer_.reset();
  changed();
}

void Replica::note_arrival(const std::vector<Piece>& pieces) {
  const bool for_goal = transfer_ && transfer_->note_arrival(pieces);
  const bool for_damaged = damaged_complete_.note_arrival(pieces);
  if (!latest_.note_arrival(pieces) && !for_goal && !for_damaged) return;
  fetched_beyond_complete_ = unreported_arrivals_ = true;
  wake();
}

void Replica::note_loss(const std::vector<Piece>& pieces) {
  const auto uses_any = [&](const CheckpointPtr& checkpoint) {
    return checkpoint && !used_by(checkpoint->map, pieces).empty();
  };
  if (transfer_) transfer_->note_loss(pieces);
  if (uses_any(complete_)) damaged_complete_ = MissingBlocks(std::exchange(complete_, nullptr));
  const bool in_damaged = damaged_complete_.note_loss(pieces);
  if (!latest_.note_loss(pieces) && !in_damaged && !uses_any(durable_.complete) && !uses_any(durable_.latest)) return;
  // The claims go at once, since a sync may never succeed on this disk. The next one says what we do have.
  durable_ = {durable_.latest,
              uses_any(durable_.complete) ? nullptr : durable_.complete,
              {},
              mark_of(durable_.latest).id.sequence,
              durable_.damaged};
  fetched_beyond_complete_ = unreported_loss_ = true;
  publish();
  wake();
  changed();
}

void Replica::settle_damaged_complete() {
  if (complete_ || !damaged_complete_.checkpoint()) return;
  if (damaged_complete_.is_complete()) return set_complete(CheckpointPtr(damaged_complete_.checkpoint()));
  services_.store.pin(vm_, kDamagedPin, damaged_complete_.checkpoint());
  services_.store.pin(vm_, kCompletePin, nullptr);
}

void Replica::promote() {
  if (latest_.is_complete()) {
    set_complete(latest_.checkpoint());
    end_transfer();
  } else if (transfer_ && transfer_->is_complete()) {
    const VmRecord* record = services_.catalog.vm(vm_);
    const Mark goal = transfer_->checkpoint()->mark();
    if (record != nullptr && goal.belongs_to(record->term) &&
        (goal.newer_than(mark_of(complete_)) || !complete_->mark().belongs_to(record->term))) {
      set_complete(transfer_->checkpoint());
    }
    end_transfer();
  }
}

void Replica::set_complete(const CheckpointPtr& checkpoint) {
  if (checkpoint == complete_) return;
  Store& store = services_.store;
  store.pin(vm_, kCompletePin, checkpoint);
  complete_ = checkpoint;
  damaged_complete_ = {};
  fetched_beyond_complete_ = checkpoint != latest_.checkpoint();
  changed();
  store.pin(vm_, kGoalPin, nullptr);
  store.pin(vm_, kDamagedPin, nullptr);
  if (checkpoint->descends_from(mark_of(store.pinned(vm_, kOwnPin)).id)) store.pin(vm_, kOwnPin, nullptr);
}

Instant Replica::next_sync_due(bool& cut) const {
  const Instant now = services_.loop.now();
  Instant due = kNever;
  if (services_.store.is_dirty(vm_)) due = last_cut_ + cut_interval(services_.links.neighbours(vm_));
  cut = due <= now || !waiting_.empty();
  if (!waiting_.empty()) return now;
  if (unreported_arrivals_) due = std::min(due, last_sync_ + kProgressGap);
  if (!synced_once_ || unreported_loss_ || durable_.latest != latest_.checkpoint() || durable_.complete != complete_)
    due = now;
  // Describing what we lack takes time in proportion to it.
  return due == kNever ? due
                       : std::max(due, last_sync_ + (failing_ ? kFailureDelay : Duration(latest_.missing().size())));
}

Replica::Holdings Replica::holdings() const {
  Holdings result{latest_.checkpoint(), complete_, {}, 0};
  if (latest_.missing().empty()) return result;
  latest_.missing().visit_all([&](const Extent& extent) {
    if (extent.value.writer.machine == services_.catalog.self())
      result.own_after = std::max(result.own_after, extent.value.sequence);
  });
  RangeSet damaged;
  for (const Piece& piece : used_by(latest_.missing(), pieces_in(services_.store.damaged())))
    damaged.assign(piece.range);
  damaged.visit_all([&](const RangeSet::Entry& entry) {
    result.damaged.push_back(entry.range);
    return result.damaged.size() < kMaxReportedRanges;
  });
  if (fetched_beyond_complete_ || !damaged.empty()) result.have = largest_gaps(latest_.missing(), kMaxReportedRanges);
  return result;
}

void Replica::sync(bool cut) {
  syncing_ = true;
  unreported_arrivals_ = unreported_loss_ = false;
  last_sync_ = services_.loop.now();
  if (cut) {
    last_cut_ = last_sync_;
    has_put_off_cut_ = false;
  }
  const bool cutting = cut && services_.store.has_head(vm_);
  const auto made = std::make_shared<CheckpointPtr>();
  const auto work = [&store = services_.store, vm = vm_, cutting, made, time = services_.loop.wall_time()] {
    if (cutting) *made = store.cut(vm, time);
    store.sync();
  };
  const auto done = [this, made, before = holdings(), waiting = std::exchange(waiting_, {})](const Outcome& error) {
    syncing_ = false;
    wake();
    take_latest_from_store();
    if (error && !failing_) log::warning("{}", error->what());
    failing_ = error.has_value();
    if (!error) {
      durable_ = before;
      synced_once_ = true;
      // Our own cut adds only what we wrote, so what held for the checkpoint before it holds for it.
      if (*made && before.latest && (*made)->id.writer.machine == services_.catalog.self() &&
          (*made)->extends(before.latest->id)) {
        durable_.latest = *made;
        if (before.complete == before.latest) durable_.complete = *made;
      }
      // Unless some of it has been damaged.
      if (unreported_loss_ || (*made && services_.store.damaged().first_in(kEverywhere, (*made)->id))) {
        durable_ = {durable_.latest, nullptr, {}, mark_of(durable_.latest).id.sequence, durable_.damaged};
        unreported_loss_ = true;
      }
      publish();
      changed();
      next_follow_ = {};
    }
    for (const Checkpointed& waiter : waiting) waiter(error, mark_of(durable_.latest));
  };
  services_.loop.offload(Loop::Urgency::urgent, work, lifetime_.guard(done));
}

void Replica::publish() {
  if (!synced_once_) return;
  report_.latest = mark_of(durable_.latest);
  report_.complete = mark_of(durable_.complete);
  // Within a term chain, others take a higher sequence for more of the same history. So the other side of a fork goes
  // unsaid.
  if (durable_.latest && report_.complete.term.same_chain(report_.latest.term) &&
      !durable_.latest->may_descend_from(report_.complete.id))
    report_.complete = {};
  report_.have = durable_.have;
  report_.own_after = durable_.own_after;
  report_.damaged = durable_.damaged;
  services_.catalog.publish(report_);
}

}  // namespace vmroam
