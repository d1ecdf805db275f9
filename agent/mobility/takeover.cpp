#include "agent/mobility/takeover.hpp"

#include "agent/memory/saved_memory.hpp"
#include "agent/replication/lost_blocks.hpp"
#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// A holder may have to fetch the whole map first.
constexpr Duration kKeepTimeout = 1min;

PieceSet also_in(const PieceSet& set, const std::vector<Piece>& pieces) {
  PieceSet both;
  for (const Piece& piece : pieces)
    set.visit(piece.range, piece.version,
              [&](const PieceSet::Entry& entry) { both.assign(entry.range, {}, entry.space); });
  return both;
}

}  // namespace

struct Takeover::Bid {
  VmId vm;
  TermRank overruled;
  std::function<void(const Outcome&)> done;  // until it has been called
  Mark rejected{};
  CheckpointPtr base{};
  std::string hold{};
  std::vector<MachineId> in_reach{};  // when it was chosen
  PieceSet unpromised{};              // of the base
  std::vector<Piece> lost{};          // unless a machine in reach has it
  size_t unanswered = 0;
  Outcome silence{};
  bool lacks_memory = false;
};

Takeover::Takeover(Replication& replication, Views& views)
    : replication_(replication), services_(replication.services()), views_(views) {}

std::optional<Takeover::Plan> Takeover::plan(VmId vm, const Mark& rejected) const {
  const Catalog& catalog = services_.catalog;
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
      !replication_.out_of_reach(vm, replica.latest().of_disks().without_damage(services_.store)))
    consider(latest->mark(), catalog.self());
  consider(mark_of(replica.durable_complete()), catalog.self());
  if (replica.flawed().checkpoint() && !replication_.out_of_reach(vm, replica.flawed().without_damage(services_.store)))
    consider(replica.flawed().checkpoint()->mark(), catalog.self());
  for (const Report* report : catalog.reports(vm)) {
    if (services_.mesh.reachable(report->machine)) consider(report->complete, report->machine);
  }
  if (!best.base) return std::nullopt;
  best.lacks_memory = best.base.id == mark_of(latest).id &&
                      replication_.out_of_reach(vm, replica.latest().without_damage(services_.store));
  if (const CheckpointPtr known = services_.store.current(vm); known && known->descends_from(best.base.id)) {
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
  const VmRecord* record = services_.catalog.vm(vm);
  if (record == nullptr) fail("the VM has been deleted.");
  choose_base(std::make_shared<Bid>(Bid{vm, record->term.rank, done}));
}

// An error ends the bid.
void Takeover::step(const BidPtr& bid, const Task& work) {
  const Outcome error = bid->done ? attempt(work) : std::nullopt;
  if (!error || !bid->done) return;
  attempt([&] { release(bid); });
  std::exchange(bid->done, nullptr)(error);
}

void Takeover::release(const BidPtr& bid) {
  if (!bid->hold.empty()) views_.release(bid->vm, std::exchange(bid->hold, ""));
}

void Takeover::choose_base(const BidPtr& bid) {
  const ReplicatedVm& replicated = replication_.at(bid->vm);
  const std::optional<Plan> chosen = plan(bid->vm, bid->rejected);
  if (!chosen) {
    fail(Failure::unreachable,
         "no machine in reach has a complete checkpoint of {0}. Switch on one that does, or save what survives: vmctl "
         "export {0} FILE --salvage",
         services_.catalog.name_of(bid->vm));
  }
  bid->rejected = chosen->base;
  bid->lacks_memory = chosen->lacks_memory;
  bid->in_reach.clear();
  for (const Member* machine : services_.catalog.machines()) {
    if (services_.mesh.reachable(machine->id)) bid->in_reach.push_back(machine->id);
  }
  const auto hold = [this, bid](const CheckpointPtr& base) {
    step(bid, [&] {
      if (!base)
        fail(Failure::unreachable, "the machine that has the newest complete checkpoint does not answer. Try again.");
      release(bid);
      bid->hold = views_.hold_as_base(bid->vm, bid->base = base);
      Shortfall needed;
      needed.move_to(services_.store, base);
      if (bid->lacks_memory) needed = needed.of_disks();
      bid->unpromised = {};
      needed.lacking().visit_all([&](const Extent& extent) { bid->unpromised.assign(extent.range, {}, extent.value); });
      bid->lost = lost_blocks(services_, bid->vm, *base, needed.lacking(), bid->in_reach);
      std::ranges::copy(pieces_in(services_.store.damaged()), std::back_inserter(bid->lost));
      // Its map must outlive a power cut: nobody else may have it by then.
      replication_.at(bid->vm).replica.checkpoint([this, bid](const Outcome& unsynced, const Mark&) {
        step(bid, [&] { unsynced ? throw Error(*unsynced) : ask_holders(bid); });
      });
    });
  };
  if (chosen->holder == services_.catalog.self()) return hold(replicated.labels.find(chosen->base.id));
  services_.maps.fetch(chosen->holder, bid->vm, MapPurpose::transfer,
                       {replicated.replica.latest().checkpoint(), replicated.replica.complete()}, hold);
}

void Takeover::ask_holders(const BidPtr& bid) {
  wire::Message message;
  wire::Keep& keep = *message.mutable_keep();
  keep.set_vm(number(bid->vm));
  encode(bid->base->id, keep.mutable_checkpoint());
  services_.catalog.add_to(*keep.mutable_records(), {RecordKey::Kind::report, bid->vm, services_.catalog.self()});
  for (const MachineId machine : bid->in_reach) {
    if (bid->unpromised.empty()) break;
    ++bid->unanswered;
    services_.mesh.request(machine, message, kKeepTimeout, [this, bid, machine](const Reply& reply) {
      step(bid, [&] {
        --bid->unanswered;
        if (reply.error) {
          bid->silence =
              Error(Failure::unreachable, fmt::format("{} may have some of the newest checkpoint, and cannot keep it: "
                                                      "{} Try again, or switch it off to go on from an older one.",
                                                      services_.catalog.name_of(machine), reply.error->what()));
        }
        if (reply.message.has_lacking()) bid->unpromised = also_in(bid->unpromised, decode(reply.message.lacking()));
        decide(bid);
      });
    });
  }
  decide(bid);
}

void Takeover::decide(const BidPtr& bid) {
  // A damaged block is no reason to give up all the work since an older checkpoint.
  if (bid->unanswered == 0 && !bid->silence) {
    for (const Piece& piece : bid->lost) bid->unpromised.erase(piece.range, piece.version);
  }
  if (bid->unpromised.empty()) {
    begin_term(bid->vm, bid->overruled, bid->base);
    // Its memory is given up, and may be had from that branch if it turns up.
    if (bid->lacks_memory) keep_as_branch(services_, bid->vm, bid->base, nullptr);
    return std::exchange(bid->done, nullptr)(std::nullopt);
  }
  if (bid->unanswered != 0) return;
  // An older checkpoint must not be chosen for want of an answer.
  if (bid->silence) throw Error(*bid->silence);
  log::info("some of the newest checkpoint has been overwritten, so the takeover begins from an older one");
  choose_base(bid);
}

void Takeover::begin_term(VmId vm, const TermRank& overruled, const CheckpointPtr& base) {
  Catalog& catalog = services_.catalog;
  catalog.update(vm, [&](VmRecord& record) {
    if (record.term.rank != overruled)
      fail(Failure::in_use, "{} has just been taken by {}. Try again.", record.name,
           catalog.name_of(record.term.primary));
    record.term = {{overruled.takeovers + 1, catalog.self(), 0}, catalog.self(), overruled, base->id};
  });
  log::info("took {} over by force", catalog.name_of(vm));
}

}  // namespace vmroam
