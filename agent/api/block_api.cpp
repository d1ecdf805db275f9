#include "agent/api/block_api.hpp"

#include "agent/api/fleet_api.hpp"
#include "agent/api/status_api.hpp"
#include "agent/api/vault_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// A cache may also evict what has just come.
constexpr int kMaxFetches = 100;
constexpr int kMaxTermsFollowed = 8;
constexpr uint64_t kBatchBytes = 8 * kMiB;
constexpr Duration kMapTimeout = 5min;

}  // namespace

Mark BlockApi::checkpoint(VmId vm) const {
  const auto made = loop_.await<std::pair<Outcome, Mark>>(loop_.now() + kSyncTimeout, [&](const auto& done) {
    core_.replication.at(vm).replica.checkpoint([done](const Outcome& error, const Mark& mark) {
      done({error, mark});
    });
  });
  if (!made) fail("this machine's disk has not finished syncing. Try again.");
  if (made->first) throw Error(*made->first);
  return made->second;
}

// A machine that has handed the VM on answers too, and this one may learn of that only as it asks.
void BlockApi::under_one_term(VmId vm, const std::function<void(const Term&)>& work) const {
  for (int round = 0; round < kMaxTermsFollowed; ++round) {
    const Term term = sibling<VmApi>().record_of(vm).term;
    const Outcome error = attempt([&] { work(term); });
    if (error && error->failure() != Failure::unreachable) throw Error(*error);
    if (sibling<VmApi>().record_of(vm).term != term) continue;
    if (error) throw Error(*error);
    return;
  }
  fail(Failure::in_use, "{} keeps moving from one machine to another. Try again when it has settled.",
       sibling<VmApi>().name_of(vm));
}

// A claim comes before its winner's records, and is the first sign that the VM may have gone on.
Mark BlockApi::parked_mark(VmId vm, const Term& term, Reporter& reporter) const {
  const Instant asked = loop_.now();
  sibling<VaultApi>().hear(reporter);
  wait(reporter, kMapTimeout, [&] { return !core_.vaults.find(term.primary)->is_looking_since(asked); });
  return loop_.call([&] {
    const VaultLink* link = core_.parking.vault_of(vm);
    if (link == nullptr || core_.catalog.vm(vm)->term != term) return Mark();
    if (!link->is_in_reach()) throw core_.parking.vault_is_away(vm);
    if (const MachineId claimer = core_.parking.claimer_of(vm); claimer != MachineId::none) {
      fail(Failure::unreachable, "{0} has claimed {1} from the vault {2}, and may have newer work. Switch {0} on.",
           core_.catalog.name_of(claimer), core_.catalog.name_of(vm), link->name());
    }
    const Mark ours = mark_of(core_.replication.at(vm).replica.latest().checkpoint());
    const HeldPoint* parked = link->held(vm, term.base);
    if (parked == nullptr && ours.id != term.base)
      fail(Failure::unreachable, "{} has lost the last state of the VM. Switch on the machine that ran it last.",
           link->name());
    return parked != nullptr ? parked->mark : ours;
  });
}

Mark BlockApi::await_map_of(VmId vm, const Term& term, Reporter& reporter) const {
  wire::Message message;
  message.mutable_freshen()->set_vm(number(vm));
  Mark mark;
  if (term.primary == core_.catalog.self()) {
    mark = checkpoint(vm);
  } else if (loop_.call([&] { return core_.vaults.find(term.primary) != nullptr; })) {
    mark = parked_mark(vm, term, reporter);
  } else {
    if (!sibling<FleetApi>().is_in_reach(term.primary)) sibling<VaultApi>().hear(reporter);
    if (sibling<VmApi>().record_of(vm).term == term)
      mark = decode(sibling<FleetApi>().request(term.primary, message, reporter, kCheckpointTimeout).mark());
  }
  if (sibling<VmApi>().record_of(vm).term != term)
    fail(Failure::unreachable, "{} has moved on. Try again.", sibling<VmApi>().name_of(vm));
  // A primary that was handed the VM a moment ago may not have the newest map itself.
  loop_.call([&] {
    for (const Report* report : core_.fetcher.reports(vm)) {
      if (report->latest.belongs_to(term) && report->latest.newer_than(mark)) mark = report->latest;
    }
  });
  await_map(vm, mark);
  return mark;
}

Mark BlockApi::await_newest_map(VmId vm, Reporter& reporter) const {
  Mark mark;
  under_one_term(vm, [&](const Term& term) { mark = await_map_of(vm, term, reporter); });
  return mark;
}

CheckpointPtr BlockApi::fresh_checkpoint(VmId vm, Reporter& reporter) const {
  await_newest_map(vm, reporter);
  CheckpointPtr latest = core_.store.pinned(vm, kLatestPin);
  if (!latest) fail("the VM has been deleted.");
  return latest;
}

void BlockApi::fetch_all(const View& view, SectorRange range, Reporter& reporter) const {
  // Looking at what differs from a checkpoint that is all here spares a look-up for each extent of a large disk.
  if (view.checkpoint && range == kEverywhere) {
    MissingBlocks blocks(loop_.call([&] { return core_.replication.at(view.vm).replica.complete(); }));
    blocks.move_to(core_.store, view.checkpoint);
    if (blocks.is_complete() && core_.store.damaged().empty()) return;
  }
  const uint64_t total = bytes_in(core_.store.absent(view, range));
  if (total == 0) return;
  const auto outcome = std::make_shared<std::optional<Outcome>>();
  loop_.call([&] {
    core_.replication.at(view.vm).misses.demand(view, range, outcome,
                                                [weak = std::weak_ptr(outcome)](const Outcome& error) {
                                                  if (const auto strong = weak.lock()) strong->emplace(error);
                                                });
  });
  uint64_t left = total;
  for (Instant last_unblocked = loop_.now();
       !loop_.wait_until([&] { return outcome->has_value(); }, loop_.now() + 500ms);) {
    const uint64_t now_left = bytes_in(core_.store.absent(view, range));
    if (std::exchange(left, now_left) != now_left ||
        !loop_.call([&] { return core_.replication.at(view.vm).misses.is_stuck(); }))
      last_unblocked = loop_.now();
    if (loop_.now() - last_unblocked > kReachTimeout) {
      fail(Failure::unreachable, "{} of the VM is only on machines that are out of reach. 'vmctl status' shows which.",
           format_size(left));
    }
    reporter.progress("fetching", total - std::min(left, total), total);
  }
  if (**outcome) throw Error(***outcome);
}

Bytes BlockApi::read(const View& view, SectorRange range) const {
  Bytes data(range.bytes());
  LogReporter nobody;
  for (int tries = 0; core_.store.read(view, range, data, Blocking::wait) != ReadResult::done; ++tries) {
    if (tries == kMaxFetches) fail("a block is damaged again each time that it is fetched. Check this machine's disk.");
    fetch_all(view, range, nobody);
  }
  return data;
}

void BlockApi::await_map(VmId vm, const Mark& mark) const {
  const auto have = [&] {
    const VmRecord* record = core_.catalog.vm(vm);
    const Mark latest = mark_of(core_.replication.at(vm).replica.latest().checkpoint());
    return record != nullptr && latest.belongs_to(record->term) ? latest : Mark{};
  };
  const Instant deadline = loop_.now() + kMapTimeout;
  while (!loop_.wait_until([&] { return have() && !mark.newer_than(have()); }, loop_.now() + kReachTimeout)) {
    if (loop_.now() > deadline ||
        loop_.call([&] { return core_.fetcher.best_to_follow(vm, have()) == MachineId::none; })) {
      fail(Failure::unreachable,
           "the list of what last changed in {} has not arrived. Switch on the machine that ran it last.",
           sibling<VmApi>().name_of(vm));
    }
  }
}

void BlockApi::fetch_what_there_is(VmId vm, const std::vector<Piece>& pieces) const {
  if (pieces.empty()) return;
  const auto interest = std::make_shared<char>();
  complete([&](const auto& done) { core_.replication.at(vm).misses.fetch_what_there_is(pieces, interest, done); });
}

void BlockApi::reread_damaged() const {
  const std::vector<Piece> readable = core_.store.reread_damaged();
  loop_.call([&] { core_.replication.note_recovered(readable); });
}

void BlockApi::require_full_replica(MachineId machine) const {
  if (!loop_.call([&] { return core_.catalog.is_cache(machine); })) return;
  fail(
      "{} is a cache, and never holds all of a VM. Lift that there: vmctl config set max_space none, and replicate "
      "true.",
      sibling<FleetApi>().name_of(machine));
}

// Returns the bytes that `machine` has yet to fetch. Throws if they have been out of reach for too long.
uint64_t BlockApi::bytes_to_sync(VmId vm, MachineId machine, Instant& last_unblocked) const {
  const Outcome obstacle = loop_.call([&]() -> Outcome {
    const Outcome& trouble = core_.fetcher.trouble();
    if (trouble && machine == core_.catalog.self()) return trouble;
    return core_.replication.out_of_reach(vm, core_.replication.at(vm).replica.goal());
  });
  const BlockLocations where = sibling<StatusApi>().locate(vm);
  const uint64_t left = where.bytes_missing_on(machine);
  if (!where.lost.empty() && left <= bytes_in(where.lost)) fail("all else has arrived, but {}", describe_loss(where));
  if (!obstacle) last_unblocked = loop_.now();
  if (loop_.now() - last_unblocked > kReachTimeout) throw Error(*obstacle);
  return left;
}

uint64_t BlockApi::sync(VmId vm, MachineId machine, Reporter& reporter) const {
  const Mark goal = await_newest_map(vm, reporter);
  const auto arrived = [&] { return core_.replication.has_all(vm, machine, goal); };
  wire::Message request;
  request.mutable_sync()->set_vm(number(vm));
  encode(goal, request.mutable_sync()->mutable_goal());

  uint64_t total = 0;
  Instant last_unblocked = loop_.now();
  for (Instant next_request; !loop_.call(arrived); wait(reporter, 250ms, arrived)) {
    require_full_replica(machine);
    if (machine == core_.catalog.self()) {
      loop_.call([&] { core_.replication.at(vm).puller.pull_now(goal); });
    } else if (loop_.now() >= next_request) {
      sibling<FleetApi>().request(machine, request, reporter);
      next_request = loop_.now() + 1s;
    }
    const uint64_t left = bytes_to_sync(vm, machine, last_unblocked);
    total = std::max(total, left);
    reporter.progress("syncing", total - left, total);
  }
  return total;
}

void in_batches(const std::vector<Piece>& pieces, const std::function<void(const std::vector<Piece>&)>& take) {
  std::vector<Piece> batch;
  uint64_t bytes = 0;
  for (const Piece& piece : pieces) {
    for_each_aligned(piece.range, kMaxRecordSectors, [&](SectorRange part) {
      batch.push_back({piece.version, part});
      if ((bytes += part.bytes()) < kBatchBytes) return;
      take(std::exchange(batch, {}));
      bytes = 0;
    });
  }
  if (!batch.empty()) take(batch);
}

}  // namespace vmroam
