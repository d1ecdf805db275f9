#include "agent/mobility/handover.hpp"

#include "agent/mobility/lost_store.hpp"
#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kAskTimeout = 2s;
constexpr Duration kRetryDelay = 100ms;
// A primary that answers may need long to sync, and a large map to cross a slow link.
constexpr Duration kLongestWait = 5min;
// For word that a reservation has ended to reach an agent that has just started.
constexpr Duration kNewsTimeout = 1s;
// For a vault to say that a VM which seems to be ours has been taken over.
constexpr Duration kVaultNewsTimeout = 2s;
constexpr Duration kParkTimeout = 3s;

Error wanted_on(const Catalog& catalog, VmId vm, MachineId machine) {
  return {Failure::in_use,
          fmt::format("{} is being resumed on {} at this moment. 'vmctl status' shows where it ends up.",
                      catalog.name_of(vm), catalog.name_of(machine))};
}

}  // namespace

Handover::Handover(Loop& loop, Catalog& catalog, Mesh& mesh, const Links& links, Store& store, Replication& replication,
                   Runs& runs, Vaults& vaults, Parking& parking)
    : loop_(loop),
      catalog_(catalog),
      mesh_(mesh),
      links_(links),
      store_(store),
      replication_(replication),
      runs_(runs),
      vaults_(vaults),
      parking_(parking),
      timer_(loop_, [this] { step(); }) {
  const auto wake = [this](auto&&...) {
    if (!acquisitions_.empty()) timer_.soon();
  };
  catalog_.changed.connect(wake);
  mesh_.session_changed.connect(wake);
  mesh_.routes().measured.connect(wake);
  replication.changed.connect(wake);
  vaults.settled.connect(wake);
  mesh_.handle(wire::Message::kHandover, [this](const Incoming& incoming) { give(incoming); });
  mesh_.handle(wire::Message::kPark, [this](const Incoming& incoming) { take_parked(incoming); });
}

void Handover::acquire(VmId vm, const Conditions& conditions, Task then, Done done) {
  const Instant now = loop_.now();
  acquisitions_.push_back(std::make_shared<Acquisition>(
      Acquisition{vm, conditions, std::move(then), std::move(done), now, now, {}, false, {}}));
  mesh_.routes().probe();
  vaults_.refresh();
  timer_.soon();
}

void Handover::step() {
  for (const std::shared_ptr<Acquisition>& acquisition : std::list(acquisitions_)) {
    Outcome obstacle;
    Outcome error = attempt([&] {
      obstacle = pursue(acquisition);
      if (!obstacle) acquisition->then();
    });
    const Instant now = loop_.now();
    if (obstacle && obstacle->failure() != Failure::unreachable) acquisition->last_unblocked = now;
    if (obstacle && (now - acquisition->last_unblocked > acquisition->conditions.timeout ||
                     now - acquisition->began >= kLongestWait))
      error = obstacle;
    if (obstacle && !error) {
      timer_.after(kRetryDelay);
      continue;
    }
    acquisitions_.remove(acquisition);
    acquisition->done(error);
  }
}

Outcome Handover::pursue(const std::shared_ptr<Acquisition>& acquisition) {
  const VmRecord* record = catalog_.vm(acquisition->vm);
  if (record == nullptr) throw Error(Failure::failed, "the VM has been deleted.", ECANCELED);
  const Replica& replica = replication_.at(acquisition->vm).replica;
  const bool ours_by_switch =
      record->term.primary == catalog_.self() && record->term.switch_id == acquisition->conditions.switch_id;
  if (acquisition->conditions.switch_id != 0 && record->term.rank != acquisition->conditions.from && !ours_by_switch) {
    throw Error(Failure::failed, "the move has been called off.", ECANCELED);
  }
  if (availability_ == Availability::leaving) fail("{} is going down.", catalog_.name_of(catalog_.self()));
  if (const std::string duplicate = mesh_.routes().duplicate_key_trouble(); !duplicate.empty())
    fail(Failure::in_use, "{}", duplicate);
  if (Outcome loss = loss_of_store(catalog_, acquisition->vm)) return loss;
  const std::string name = catalog_.name_of(acquisition->vm);
  const std::string primary = catalog_.name_of(record->term.primary);
  const Error no_map(
      replica.is_map_coming() ? Failure::failed : Failure::unreachable,
      fmt::format(
          "the list of what last changed in {} has not arrived. Switch on the machine that ran it last, and try again.",
          name));

  const VaultLink* parked_on = parking_.vault_of(acquisition->vm);
  const bool awaits_news = parked_on != nullptr ? parked_on->is_looking_since(acquisition->began)
                                                : vaults_.are_looking_since(acquisition->began);
  if (awaits_news && acquisition->conditions.switch_id == 0 && !mesh_.reachable(record->term.primary) &&
      (record->term.primary != catalog_.self() || loop_.now() - acquisition->began < kVaultNewsTimeout)) {
    return Error(Failure::failed, "a vault is slow to answer. 'vmctl vault list' says more.");
  }
  if (parked_on != nullptr) return claim(*acquisition, no_map);
  if (record->term.primary == catalog_.self()) {
    if (giving_.contains(acquisition->vm))
      return Error(Failure::in_use, fmt::format("{} is being handed to another machine.", name));
    if (replica.is_overruled())
      return Error(Failure::in_use, fmt::format("{}'s earlier guest here is still being saved.", name));
    if (acquisition->conditions.switch_id == 0 && is_about_to_change(acquisition->vm))
      return Error(Failure::failed, fmt::format("{} has yet to go on from its newer work. Try again.", name));
    return replica.is_current() ? check_blocks(*acquisition, MachineId::none) : no_map;
  }
  if (acquisition->refusal) throw Error(*acquisition->refusal);
  if (!mesh_.reachable(record->term.primary) && loop_.now() - acquisition->began > kNewsTimeout)
    require_unreserved(acquisition->vm, catalog_.self());
  if (!mesh_.reachable(record->term.primary)) return primary_is_away(acquisition->vm);
  // Look before asking, so that a VM that cannot run here stays where it can.
  if (acquisition->conditions.blocks == Blocks::must_be_in_reach && !replica.latest().checkpoint()) return no_map;
  if (Outcome obstacle = check_blocks(*acquisition, record->term.primary)) return obstacle;
  if (!acquisition->asking && loop_.now() >= acquisition->next_ask) ask(acquisition, record->term);
  return Error(Failure::failed, fmt::format("{} has not finished handing {} over. Try again.", primary, name));
}

// As with a machine, we look before we ask, so that a VM that cannot run here stays where another can take it.
Outcome Handover::claim(const Acquisition& acquisition, const Error& no_map) {
  if (!parking_.vault_of(acquisition.vm)->is_in_reach()) throw parking_.vault_is_away(acquisition.vm);
  if (acquisition.conditions.blocks == Blocks::must_be_in_reach &&
      !replication_.at(acquisition.vm).replica.is_current())
    return no_map;
  if (Outcome obstacle = check_blocks(acquisition, MachineId::none)) return obstacle;
  parking_.claim(acquisition.vm, acquisition.began);
  return Error(Failure::failed, "the vault has not answered the claim yet. Try again.");
}

bool Handover::is_primary_in_reach(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  return record != nullptr &&
         (record->term.primary == catalog_.self() || mesh_.reachable(record->term.primary) || parking_.can_claim(vm));
}

Error Handover::primary_is_away(VmId vm) const {
  if (parking_.vault_of(vm) != nullptr) return parking_.vault_is_away(vm);
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) return {Failure::failed, "the VM has been deleted."};
  const std::string primary = catalog_.name_of(record->term.primary);
  return {Failure::unreachable,
          fmt::format("{} was last on {}, which is out of reach. Switch {} on, or run 'vmctl up' there.",
                      catalog_.name_of(vm), primary, primary)};
}

void Handover::require_unreserved(VmId vm, MachineId asker) const {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr || !record->is_reserved() || record->term.primary == asker) return;
  fail(Failure::in_use, "{0} is reserved for offline work on {1}. With {1} in reach, end that: vmctl online {0}",
       catalog_.name_of(vm), catalog_.name_of(record->term.primary));
}

// A machine that has just died still looks reachable, so only an answer since the request began counts.
Outcome Handover::check_blocks(const Acquisition& acquisition, MachineId asked) const {
  if (acquisition.conditions.blocks == Blocks::may_be_anywhere) return std::nullopt;
  return replication_.out_of_reach(acquisition.vm,
                                   replication_.at(acquisition.vm).replica.latest().without_damage(store_),
                                   acquisition.began, asked);
}

void Handover::ask(const std::shared_ptr<Acquisition>& acquisition, const Term& term) {
  acquisition->asking = true;
  wire::Message message;
  message.mutable_handover()->set_vm(number(acquisition->vm));
  message.mutable_handover()->set_switch_id(acquisition->conditions.switch_id);
  encode(term.rank, message.mutable_handover()->mutable_term());
  mesh_.request(term.primary, message, kAskTimeout, [this, acquisition, from = term.primary](const Reply& reply) {
    acquisition->asking = false;
    acquisition->next_ask = loop_.now() + kRetryDelay;
    timer_.soon();
    if (!reply.error) return catalog_.merge(reply.message.records(), from);
    if (reply.message.has_failure())
      acquisition->refusal =
          Error(reply.error->failure(), reply.error->what(), reply.error->failure() == Failure::in_use ? ECANCELED : 0);
  });
}

void Handover::give(const Incoming& incoming) {
  const VmId vm{incoming.message.handover().vm()};
  Replica& replica = replication_.at(vm).replica;
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr || catalog_.member(incoming.from)->is_directory()) fail("there is no such VM to hand over.");
  const TermRank rank = record->term.rank;
  if (record->term.primary != catalog_.self() || decode(incoming.message.handover().term()) != rank)
    return reply_with_records(incoming, vm);

  if (const Outcome loss = loss_of_store(catalog_, vm))
    fail(Failure::unreachable, "{} Resume it there, with --force.", loss->what());
  require_unreserved(vm, incoming.from);
  const uint64_t switch_id = incoming.message.handover().switch_id();
  const auto giving = giving_.find(vm);
  const bool wanted_here = std::ranges::any_of(acquisitions_, [&](const auto& acquisition) {
    return acquisition->vm == vm && acquisition->conditions.blocks == Blocks::must_be_in_reach;
  });
  if (giving != giving_.end() && giving->second == incoming.from) return;  // it will hear
  if (giving != giving_.end() || (wanted_here && switch_id == 0))
    throw wanted_on(catalog_, vm, wanted_here ? catalog_.self() : giving->second);
  if (replica.is_overruled()) return reply_with_records(incoming, vm);
  if (!replica.is_current() && switch_id == 0) {
    // We got it with no map, and so have written nothing in our term: the next begins where ours did.
    const bool untouched = mark_of(replica.latest().checkpoint()).term != rank &&
                           std::ranges::none_of(catalog_.reports(vm), [&](const Report* report) {
                             return report->latest && report->latest.term == rank;
                           });
    runs_.vacate(vm);
    if (!untouched || rank == TermRank()) return reply_with_records(incoming, vm);
    // Whoever waits here for that map must not ask again, or the two would trade the VM and hold off a takeover.
    for (const std::shared_ptr<Acquisition>& acquisition : acquisitions_) {
      if (acquisition->vm == vm) acquisition->refusal = wanted_on(catalog_, vm, incoming.from);
    }
    return finish_giving(incoming, vm, rank, record->term.base, 0);
  }

  runs_.vacate(vm, switch_id);
  replica.close_head();
  giving_[vm] = incoming.from;
  replica.checkpoint(
      [this, asker = static_cast<const Asker&>(incoming), vm, rank, switch_id](const Outcome& error, const Mark& last) {
        giving_.erase(vm);
        timer_.soon();
        const Outcome failure = error ? error : attempt([&] { finish_giving(asker, vm, rank, last.id, switch_id); });
        if (failure) mesh_.reply_done(asker, failure);
      });
}

void Handover::finish_giving(const Asker& asker, VmId vm, const TermRank& rank, const CheckpointId& last,
                             uint64_t switch_id) {
  if (const VmRecord* record = catalog_.vm(vm);
      record != nullptr && record->term.rank == rank && catalog_.member(asker.from) != nullptr) {
    VmRecord next = *record;
    next.term = {{rank.takeovers, rank.forcer, rank.handovers + 1}, asker.from, rank, last, switch_id};
    catalog_.merge(next);
    log::info("handed {} to {}", catalog_.name_of(vm), catalog_.name_of(asker.from));
  }
  reply_with_records(asker, vm);
}

void Handover::hand_back(VmId vm, MachineId source) {
  VmRecord next = *catalog_.vm(vm);
  Term& term = next.term;
  invariant(term.switch_id != 0 && !store_.has_head(vm) && store_.pinned(vm, kLatestPin)->id == term.base,
            "only what came by a switch, and is unchanged, goes back");
  term.parent = term.rank;
  ++term.rank.handovers;
  term.primary = source;
  catalog_.merge(next);
  log::info("handed {} back to {}", catalog_.name_of(vm), catalog_.name_of(source));
}

void Handover::reply_with_records(const Asker& asker, VmId vm) {
  if (catalog_.vm(vm) == nullptr) return mesh_.reply_done(asker, Error(Failure::failed, "the VM has been deleted."));
  wire::Message message;
  catalog_.add_to(*message.mutable_records(), {RecordKey::Kind::vm, vm, MachineId::none});
  catalog_.add_to(*message.mutable_records(), {RecordKey::Kind::report, vm, catalog_.self()});
  mesh_.reply(asker, message);
}

// The successor asks for the VM as it would to run it, so a machine that is itself going down is never left with one.
void Handover::take_parked(const Incoming& incoming) {
  const VmId vm{incoming.message.park().vm()};
  const bool busy = std::ranges::any_of(acquisitions_, [&](const auto& acquisition) { return acquisition->vm == vm; });
  if (!is_staying()) fail("{} is going down.", catalog_.name_of(catalog_.self()));
  if (busy) fail("it is on its way here already.");
  acquire(
      vm, {Blocks::may_be_anywhere, kParkTimeout}, [] {},
      [this, asker = static_cast<const Asker&>(incoming)](const Outcome& error) { mesh_.reply_done(asker, error); });
}

void Handover::park_all(Task done) {
  availability_ = Availability::leaving;
  const std::vector<const VmRecord*> records = catalog_.vms();
  const Task count_down = [left = std::make_shared<size_t>(records.size() + 1), done = std::move(done)] {
    if (--*left == 0) done();
  };
  for (const VmRecord* record : records) park(record->id, count_down);
  count_down();
}

bool Handover::is_free_to_park(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  return record != nullptr && record->term.primary == catalog_.self() && !record->term.store_lost &&
         !record->is_reserved() && !runs_.is_in_use(vm) && !store_.is_dirty(vm);
}

void Handover::park(VmId vm, const Task& done) {
  if (!is_free_to_park(vm)) return done();
  const Task try_vaults = [this, vm, done] {
    const auto is_free = [this, vm] {
      const auto wants_it = [&](const auto& acquisition) { return acquisition->vm == vm; };
      return is_free_to_park(vm) && !is_giving(vm) && std::ranges::none_of(acquisitions_, wants_it);
    };
    parking_.park(vm, is_free, done);
  };
  std::vector<const Report*> others = catalog_.reports(vm);
  std::erase_if(others, [&](const Report* report) {
    return report->machine == catalog_.self() || catalog_.is_cache(report->machine);
  });
  const Member* directory = catalog_.directory();
  offer(vm,
        successors(mark_of(replication_.at(vm).replica.latest().checkpoint()), others, links_.neighbours(vm),
                   directory != nullptr ? directory->directory_on : MachineId::none),
        try_vaults);
}

void Handover::offer(VmId vm, std::vector<MachineId> successors, const Task& done) {
  const VmRecord* record = catalog_.vm(vm);
  if (successors.empty() || record == nullptr || record->term.primary != catalog_.self()) return done();
  wire::Message message;
  message.mutable_park()->set_vm(number(vm));
  const MachineId successor = successors.front();
  successors.erase(successors.begin());
  mesh_.request(successor, message, kParkTimeout + 1s,
                [this, vm, successors, done](const Reply&) { offer(vm, successors, done); });
}

}  // namespace vmroam
