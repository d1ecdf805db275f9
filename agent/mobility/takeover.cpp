#include "agent/mobility/takeover.hpp"

#include "agent/memory/saved_memory.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

PieceSet also_in(const PieceSet& set, const std::vector<Piece>& pieces) {
  PieceSet both;
  for (const Piece& piece : pieces)
    set.visit(piece.range, piece.version,
              [&](const PieceSet::Entry& entry) { both.assign(entry.range, {}, entry.space); });
  return both;
}

}  // namespace

struct Takeover::Attempt {
  VmId vm;
  TermRank overruled;
  std::function<void(const Outcome&)> done;  // until it has been called
  Mark rejected{};
  CheckpointPtr base{};
  std::string pin{};
  std::vector<Holder> in_reach{};  // when it was chosen
  PieceSet unpromised{};           // of the base
  std::vector<Piece> lost{};       // unless a holder in reach has it
  size_t unanswered = 0;
  Outcome silence{};
  bool lacks_memory = false;
};

Takeover::Takeover(Catalog& catalog, const Handover& handover, Fetcher& fetcher, Store& store, Replication& replication,
                   Views& views)
    : catalog_(catalog),
      handover_(handover),
      fetcher_(fetcher),
      store_(store),
      replication_(replication),
      views_(views) {}

bool Takeover::is_needed(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  const Replica& replica = replication_.at(vm).replica;
  const MissingBlocks& latest = replica.latest();
  return record == nullptr || record->term.store_lost || !(replica.is_current() || replica.is_map_coming()) ||
         !handover_.is_primary_in_reach(vm) || !latest.checkpoint() ||
         replication_.out_of_reach(vm, latest.without_damage(store_));
}

std::optional<Takeover::Plan> Takeover::plan(VmId vm, const Mark& rejected) const {
  const Replica& replica = replication_.at(vm).replica;
  const CheckpointPtr& latest = replica.latest().checkpoint();
  Plan best;
  const auto is_better = [&](const Mark& one, const Mark& other) {
    const bool on_main = replica.is_on_main(one);
    return !other || (on_main == replica.is_on_main(other) ? one.newer_than(other) : on_main);
  };
  const auto consider = [&](const Mark& mark, MachineId holder) {
    if (mark && is_better(mark, best.base) && (!rejected || is_better(rejected, mark)))
      best = {mark, holder, !replica.is_on_main(mark), 0};
  };
  // Several machines may have all of the latest between them.
  if (latest && latest == replica.durable_latest() &&
      !replication_.out_of_reach(vm, replica.latest().of_disks().without_damage(store_)))
    consider(latest->mark(), catalog_.self());
  consider(mark_of(replica.durable_complete()), catalog_.self());
  if (replica.damaged_complete().checkpoint() &&
      !replication_.out_of_reach(vm, replica.damaged_complete().without_damage(store_)))
    consider(replica.damaged_complete().checkpoint()->mark(), catalog_.self());
  for (const Report* report : fetcher_.reports(vm)) {
    if (fetcher_.is_in_reach(report->machine)) consider(report->complete, report->machine);
  }
  if (!best.base) return std::nullopt;
  best.lacks_memory =
      best.base.id == mark_of(latest).id && replication_.out_of_reach(vm, replica.latest().without_damage(store_));
  if (const CheckpointPtr known = store_.current(vm); known && known->descends_from(best.base.id)) {
    best.leaves_memory = has_saved_memory(known->layout()) && (best.lacks_memory || known->id != best.base.id);
    for (const Volume& volume : known->layout().volumes) {
      known->map.visit(volume.kind == VolumeKind::memory ? SectorRange() : volume.range(), [&](const Extent& extent) {
        if (has_data(extent.value) && extent.value.sequence > best.base.id.sequence)
          best.left_behind_bytes += extent.range.bytes();
      });
    }
  }
  return best;
}

void Takeover::force(VmId vm, const std::function<void(const Outcome&)>& done) {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) fail("the VM has been deleted.");
  choose_base(std::make_shared<Attempt>(Attempt{vm, record->term.rank, done}));
}

// An error ends the attempt.
void Takeover::step(const AttemptPtr& pending, const Task& work) {
  const Outcome error = pending->done ? attempt(work) : std::nullopt;
  if (!error || !pending->done) return;
  attempt([&] { release(pending); });
  std::exchange(pending->done, nullptr)(error);
}

void Takeover::release(const AttemptPtr& pending) {
  if (!pending->pin.empty()) views_.release(pending->vm, std::exchange(pending->pin, ""));
}

void Takeover::choose_base(const AttemptPtr& pending) {
  const ReplicatedVm& replicated = replication_.at(pending->vm);
  const std::optional<Plan> chosen = plan(pending->vm, pending->rejected);
  if (!chosen) {
    fail(Failure::unreachable,
         "no machine in reach has a complete checkpoint of {0}. Switch on one that does, or save what survives: vmctl "
         "export {0} FILE --salvage",
         catalog_.name_of(pending->vm));
  }
  pending->rejected = chosen->base;
  pending->lacks_memory = chosen->lacks_memory;
  pending->in_reach = fetcher_.holders();
  std::erase_if(pending->in_reach, [](const Holder& holder) { return !holder.is_in_reach; });
  const auto pin = [this, pending](const CheckpointPtr& base) {
    step(pending, [&] {
      if (!base)
        fail(Failure::unreachable, "the machine that has the newest complete checkpoint does not answer. Try again.");
      release(pending);
      pending->pin = views_.pin_as_base(pending->vm, pending->base = base);
      MissingBlocks needed;
      needed.move_to(store_, base);
      if (pending->lacks_memory) needed = needed.of_disks();
      pending->unpromised = {};
      needed.missing().visit_all(
          [&](const Extent& extent) { pending->unpromised.assign(extent.range, {}, extent.value); });
      std::vector<MachineId> asked;
      std::ranges::transform(pending->in_reach, std::back_inserter(asked), &Holder::id);
      pending->lost = replication_.lost(pending->vm, *base, needed.missing(), asked);
      std::ranges::copy(pieces_in(store_.damaged()), std::back_inserter(pending->lost));
      // Its map must outlive a power cut: nobody else may have it by then.
      replication_.at(pending->vm).replica.checkpoint([this, pending](const Outcome& unsynced, const Mark&) {
        step(pending, [&] { unsynced ? throw Error(*unsynced) : ask_holders(pending); });
      });
    });
  };
  if (chosen->holder == catalog_.self()) return pin(replicated.labels.find(chosen->base.id));
  fetcher_.fetch_map(chosen->holder, pending->vm, MapPurpose::transfer,
                     {replicated.replica.latest().checkpoint(), replicated.replica.complete()}, pin);
}

void Takeover::ask_holders(const AttemptPtr& pending) {
  for (const Holder& holder : pending->in_reach) {
    if (pending->unpromised.empty()) break;
    ++pending->unanswered;
    const auto kept = [this, pending, name = holder.name](const Outcome& error, const auto& missing) {
      step(pending, [&] {
        --pending->unanswered;
        if (error) {
          pending->silence =
              Error(Failure::unreachable, fmt::format("{} may have some of the newest checkpoint, and cannot keep it: "
                                                      "{} Try again, or switch it off to go on from an older one.",
                                                      name, error->what()));
        }
        if (missing) pending->unpromised = also_in(pending->unpromised, *missing);
        decide(pending);
      });
    };
    fetcher_.keep(holder.id, pending->vm, pending->base->id, kept);
  }
  decide(pending);
}

void Takeover::decide(const AttemptPtr& pending) {
  // A damaged block is no reason to give up all the work since an older checkpoint.
  if (pending->unanswered == 0 && !pending->silence) {
    for (const Piece& piece : pending->lost) pending->unpromised.erase(piece.range, piece.version);
  }
  if (pending->unpromised.empty()) {
    begin_term(pending->vm, pending->overruled, pending->base);
    // Its memory is given up, and may be had from that branch if it turns up.
    if (pending->lacks_memory) keep_as_branch(catalog_, store_, pending->vm, pending->base, nullptr);
    return std::exchange(pending->done, nullptr)(std::nullopt);
  }
  if (pending->unanswered != 0) return;
  // An older checkpoint must not be chosen for want of an answer.
  if (pending->silence) throw Error(*pending->silence);
  log::info("some of the newest checkpoint has been overwritten, so the takeover begins from an older one");
  choose_base(pending);
}

void Takeover::begin_term(VmId vm, const TermRank& overruled, const CheckpointPtr& base) {
  catalog_.update(vm, [&](VmRecord& record) {
    if (record.term.rank != overruled)
      fail(Failure::in_use, "{} has just been taken by {}. Try again.", record.name,
           catalog_.name_of(record.term.primary));
    record.term = {{overruled.takeovers + 1, catalog_.self(), 0}, catalog_.self(), overruled, base->id};
  });
  log::info("took {} over by force", catalog_.name_of(vm));
}

}  // namespace vmroam
