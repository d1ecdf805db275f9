#include "agent/mobility/parking.hpp"

#include "agent/vault/claims.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr Duration kParkingTick = 20ms;
// One vault that is slow must not keep the VM from another.
constexpr Duration kParkingLookTimeout = 10s;
constexpr Duration kParkingTimeout = 20s;
constexpr Duration kFailedClaimMemory = 1min;

Term next_term(const Term& term, MachineId primary, const CheckpointId& base) {
  return {{term.rank.takeovers, term.rank.forcer, term.rank.handovers + 1}, primary, term.rank, base};
}

}  // namespace

Parking::Parking(Loop& loop, Catalog& catalog, Store& store, Replication& replication, Runs& runs, Vaults& vaults)
    : loop_(loop),
      catalog_(catalog),
      store_(store),
      replication_(replication),
      runs_(runs),
      vaults_(vaults),
      timer_(loop, [this] { step(); }) {}

VaultLink* Parking::vault_of(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  return record != nullptr ? vaults_.find(record->term.primary) : nullptr;
}

bool Parking::can_claim(VmId vm) const {
  const VaultLink* link = vault_of(vm);
  if (link == nullptr || !link->is_in_reach()) return false;
  const auto found = claims_.find(vm);
  return found == claims_.end() || !found->second.error || found->second.term != catalog_.vm(vm)->term.rank ||
         loop_.now() - found->second.ended > kFailedClaimMemory;
}

MachineId Parking::claimer_of(VmId vm) const {
  const VaultLink* link = vault_of(vm);
  if (link == nullptr || !link->survey()) return MachineId::none;
  for (const auto& [id, claim] : link->survey()->claims) {
    if (claim.vm == vm && claim.term == catalog_.vm(vm)->term.rank && claim.machine != catalog_.self())
      return claim.machine;
  }
  return MachineId::none;
}

Error Parking::vault_is_away(VmId vm) const {
  const VaultLink& link = *vault_of(vm);
  return {Failure::unreachable,
          fmt::format("{} is parked on the vault {}, which is out of reach: {}", catalog_.name_of(vm), link.name(),
                      link.trouble() ? link.trouble()->what() : "it has not answered yet.")};
}

void Parking::claim(VmId vm, Instant since) {
  VaultLink& link = *vault_of(vm);
  const TermRank term = catalog_.vm(vm)->term.rank;
  Claimed& claimed = claims_[vm];
  if (claimed.is_running) return;
  if (claimed.error && claimed.term == term && claimed.ended >= since) throw Error(*claimed.error);
  claimed = {term, true, {}, {}};
  const vault::Claim ours{vm, term, catalog_.self(), loop_.wall_time()};
  const auto rival = std::make_shared<MachineId>();
  link.run([ours, rival](vault::Session& session) { *rival = contend(session, ours); },
           [this, &claimed, &link, ours, rival](const Outcome& error) {
             const Outcome failure = error ? error : attempt([&] { end_claim(ours.vm, link, ours.term, *rival); });
             claimed = {ours.term, false, {}, loop_.now()};
             if (!failure) return;
             claimed.error.emplace(Failure::unreachable,
                                   fmt::format("{} is parked on the vault {}, and cannot be taken from there: {}",
                                               catalog_.name_of(ours.vm), link.name(), failure->what()));
           });
}

void Parking::end_claim(VmId vm, const VaultLink& link, const TermRank& term, MachineId rival) {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr || record->term.rank != term || record->term.primary != link.id()) return;
  if (rival != MachineId::none)
    fail("{0} has claimed it, and may be running it. Resume it on {0}, or switch {0} on.", catalog_.name_of(rival));
  catalog_.update(vm, [&](VmRecord& next) { next.term = next_term(next.term, catalog_.self(), next.term.base); });
  log::info("claimed {} from the vault {}", catalog_.name_of(vm), link.name());
}

void Parking::park(VmId vm, std::function<bool()> is_free, Task done) {
  const auto may_take_it = [&](const VaultLink* link) { return obstacle_to_parking(catalog_, *link).empty(); };
  if (std::ranges::none_of(vaults_.all(), may_take_it) || !is_free()) return done();
  vaults_.refresh(vault::Depth::counted);
  leaving_.push_back({vm, std::move(is_free), std::move(done), loop_.now()});
  timer_.soon();
}

void Parking::step() {
  std::vector<Task> over;
  leaving_.remove_if([&](Leaving& leaving) {
    bool is_over = true;
    if (const Outcome error = attempt([&] { is_over = pursue(leaving); })) log::warning("{}", error->what());
    if (is_over) over.push_back(std::move(leaving.done));
    return is_over;
  });
  if (!leaving_.empty()) timer_.after(kParkingTick);
  for (const Task& done : over) done();
}

bool Parking::has_all(const VaultLink& link, VmId vm) const {
  const Replica& replica = replication_.at(vm).replica;
  const HeldPoint* point = link.held(vm, mark_of(replica.latest().checkpoint()).id);
  return point != nullptr && point->is_safe && replica.is_current() && !store_.is_dirty(vm) &&
         store_.pinned(vm, kLatestPin) == replica.latest().checkpoint();
}

bool Parking::pursue(Leaving& leaving) {
  const Duration waited = loop_.now() - leaving.began;
  if (VaultLink* link = leaving.parked_on) {
    return !link->has_news() || waited > kParkingTimeout || (link->trouble() && link->troubled_at() >= leaving.began);
  }
  if (!leaving.is_free()) return true;
  if (vaults_.are_looking_since(leaving.began) && waited < kParkingLookTimeout) return false;
  std::vector<VaultLink*> able = vaults_.all();
  std::erase_if(able, [&](const VaultLink* link) {
    return !link->has_answered_since(leaving.began) || link->trouble() ||
           !obstacle_to_parking(catalog_, *link).empty() || !has_all(*link, leaving.vm);
  });
  if (able.empty()) return true;
  // The one that most machines use, and then a bucket, which cannot be left at home.
  VaultLink* link = *std::ranges::max_element(able, {}, [&](const VaultLink* each) {
    const auto uses_it = [&](const Member* machine) { return each->is_used_by(machine->id); };
    return std::pair(std::ranges::count_if(catalog_.machines(), uses_it), !each->address().is_folder());
  });

  Replica& replica = replication_.at(leaving.vm).replica;
  runs_.vacate(leaving.vm);
  replica.close_head();
  if (!has_all(*link, leaving.vm)) return true;  // a client has just written, and gone
  catalog_.update(leaving.vm, [&](VmRecord& record) {
    record.term = next_term(record.term, link->id(), replica.latest().checkpoint()->id);
  });
  log::info("parked {} on the vault {}", catalog_.name_of(leaving.vm), link->name());
  leaving.parked_on = link;
  link->tell_all();
  return false;
}

}  // namespace vmroam
