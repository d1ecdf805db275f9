#include "agent/vault/claims.hpp"

namespace vmroam::vault {
namespace {

constexpr int kLooksForWithdrawal = 6;
constexpr Duration kWithdrawalGap = 500ms;

// Returns the lowest of the other machines that claim the same, or none.
MachineId rival_in(const Survey& survey, const Claim& ours) {
  for (const auto& [name, error] : survey.unreadable) {
    if (name.kind == Kind::claim)
      fail("it may have been claimed already, since {}. 'vmctl vault check NAME' says more.", error.what());
  }
  std::set<MachineId> rivals;
  for (const auto& [id, claim] : survey.claims) {
    if (claim.vm == ours.vm && claim.term == ours.term && claim.machine != ours.machine) rivals.insert(claim.machine);
  }
  return rivals.empty() ? MachineId::none : *rivals.begin();
}

}  // namespace

MachineId contend(Session& session, const Claim& claim) {
  Objects& objects = session.objects();
  const ObjectName name = objects.write(Kind::claim, claim.encode());
  MachineId rival = MachineId::none;
  const Outcome error = attempt([&] {
    for (int looks = 1;; ++looks) {
      rival = rival_in(*session.look(name), claim);
      session.require_fresh();
      if (rival < claim.machine || looks == kLooksForWithdrawal) return;
      session.pause(kWithdrawalGap);
    }
  });
  if (!error && rival == MachineId::none) return rival;
  // Each claim has a name of its own, so a withdrawal that comes late takes no later one away. Claims that a crash has
  // left go too, unless the term has moved on, in which case one of them may have won.
  attempt([&] {
    objects.remove(name);
    const Needs needs = session.needs();
    if (!needs.terms.contains(claim.vm) || needs.terms.at(claim.vm).rank != claim.term) return;
    const SurveyPtr survey = session.survey();
    for (const auto& [id, other] : survey->claims) {
      if (other.vm == claim.vm && other.term == claim.term && other.machine == claim.machine && id != name.id)
        objects.remove({Kind::claim, id});
    }
  });
  if (error) throw Error(*error);
  return rival;
}

}  // namespace vmroam::vault
