#include "agent/api/readable_point.hpp"

#include "agent/api/block_api.hpp"
#include "agent/api/fleet_api.hpp"
#include "agent/api/history_api.hpp"
#include "agent/api/vault_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr Duration kPointTimeout = 5min;

}  // namespace

ReadablePoint::ReadablePoint(const CoreApi& api, VmId vm, const std::string& name, Reporter& reporter, bool insist)
    : CoreApi(api), reporter_(reporter), vm_(vm), insist_(insist) {
  sibling<FleetApi>().probe(reporter);
  sibling<VaultApi>().hear(reporter);
  const Outcome error = attempt([&] {
    if (!name.empty()) return take_named(name);
    sibling<BlockApi>().under_one_term(vm, [&](const Term& term) { take_newest(term); });
  });
  if (!error) return;
  release();
  throw Error(*error);
}

void ReadablePoint::take_named(const std::string& name) {
  std::vector<std::string> names;
  Mark wanted;
  for (const auto& [id, label] : sibling<VmApi>().record_of(vm_).live_labels()) {
    if (names.emplace_back(label.name) == name) wanted = label.mark;
  }
  for (const auto& [known, checkpoint] : sibling<HistoryApi>().automatic(vm_)) {
    if (names.emplace_back(known) == name && !wanted) wanted = checkpoint->mark();
  }
  for (const Backup& backup : sibling<VaultApi>().backups(vm_)) {
    if (names.emplace_back(backup.name) == name && !wanted) wanted = backup.point.mark;
  }
  if (!wanted) {
    const std::string vm = sibling<VmApi>().name_of(vm_);
    fail(
        "{0} has no snapshot, branch or checkpoint '{1}'.{2} 'vmctl snapshot list {0}' and 'vmctl branch list {0}' "
        "show them.",
        vm, name.substr(0, 100), suggestion(name, names));
  }
  CheckpointPtr checkpoint = loop_.call([&] { return core_.replication.at(vm_).labels.find(wanted.id); });
  for (const Neighbour& peer : loop_.call([&] { return core_.fetcher.holders_in_reach(vm_); })) {
    if (!checkpoint) checkpoint = fetch_map(peer.id, wanted.id);
  }
  if (const Outcome obstacle = try_pin(checkpoint)) throw Error(*obstacle);
  sibling<HistoryApi>().note_branch_seen(vm_, name);
}

void ReadablePoint::take_newest(const Term& term) {
  caveat_.clear();
  outdated_ = false;
  const VmId vm = vm_;
  const MachineId primary = term.primary;
  const auto latest = [&] {
    return loop_.call([&] {
      const Replica& replica = core_.replication.at(vm).replica;
      return replica.is_on_main(mark_of(replica.latest().checkpoint())) ? replica.latest().checkpoint() : nullptr;
    });
  };
  const auto is_primary_in_reach = [&] {
    return primary == core_.catalog.self() || core_.mesh.reachable(primary) || core_.vaults.find(primary) != nullptr;
  };
  // An agent that has just started gets a moment to find the primary, but a machine that is off must not cost 10 s.
  Mark newest;
  Outcome silence = Error(Failure::unreachable, "");
  if (wait(reporter_, 1s, is_primary_in_reach))
    silence = attempt([&] { newest = sibling<BlockApi>().await_map_of(vm, term, reporter_); });
  if (silence && silence->failure() != Failure::unreachable) throw Error(*silence);

  CheckpointPtr offered = silence || primary == core_.catalog.self() ? nullptr : fetch_map(primary);
  // If it has just handed the VM on, it offers only what it holds whole.
  if (offered && newest.newer_than(offered->mark())) offered = nullptr;
  const Outcome obstacle = try_pin(offered ? offered : latest());
  if (!obstacle) {
    if (silence)
      caveat_ = fmt::format("{} is out of reach and may have newer work. This is the checkpoint of {}.",
                            sibling<FleetApi>().name_of(primary), format_time(checkpoint_->time));
    else if (const Mark mark = checkpoint_->mark(); !mark.reaches(term) && mark.term < term.rank)
      caveat_ = fmt::format("the last writes to {} may be on no machine in reach. This is the checkpoint of {}.",
                            sibling<VmApi>().name_of(vm), format_time(checkpoint_->time));
    return;
  }

  std::vector<Report> complete = loop_.call([&] {
    std::vector<Report> found;
    for (const Report* report : core_.fetcher.reports(vm)) {
      const bool in_reach = report->machine == core_.catalog.self() || core_.fetcher.is_in_reach(report->machine);
      if (in_reach && core_.replication.at(vm).replica.is_on_main(report->complete)) found.push_back(*report);
    }
    return found;
  });
  std::ranges::stable_sort(complete,
                           [](const Report& a, const Report& b) { return a.complete.newer_than(b.complete); });
  for (const Report& report : complete) {
    const CheckpointPtr here = loop_.call([&] { return core_.replication.at(vm).replica.complete(); });
    if (try_pin(report.complete.id != mark_of(here).id && report.machine != core_.catalog.self()
                    ? fetch_map(report.machine)
                    : here))
      continue;
    outdated_ = true;
    caveat_ = fmt::format("{} The newest checkpoint that is complete in reach is that of {}.", obstacle->what(),
                          format_time(checkpoint_->time));
    return;
  }
  throw Error(*obstacle);
}

CheckpointPtr ReadablePoint::fetch_map(MachineId holder, const CheckpointId& label) {
  return loop_
      .await<CheckpointPtr>(loop_.now() + kPointTimeout,
                            [&](const auto& done) {
                              const Replica& replica = core_.replication.at(vm_).replica;
                              core_.fetcher.fetch_map(holder, vm_, label ? MapPurpose::label : MapPurpose::view,
                                                      {replica.latest().checkpoint(), replica.complete()}, done, label);
                            })
      .value_or(nullptr);
}

Outcome ReadablePoint::try_pin(const CheckpointPtr& checkpoint) {
  release();
  if (!checkpoint)
    return Error(Failure::unreachable, fmt::format("no machine in reach has the map of {}. Switch on one that does.",
                                                   sibling<VmApi>().name_of(vm_)));
  Outcome obstacle = loop_.call([&] {
    pin_ = core_.views.pin(vm_, checkpoint);
    MissingBlocks missing_blocks(core_.replication.at(vm_).replica.complete());
    missing_blocks.move_to(core_.store, checkpoint);
    return insist_ ? core_.replication.out_of_reach(vm_, missing_blocks) : std::nullopt;
  });
  checkpoint_ = checkpoint;
  if (obstacle) release();
  return obstacle;
}

void ReadablePoint::release() {
  if (!pin_.empty()) attempt([&] { loop_.call([&] { core_.views.release(vm_, pin_); }); });
  pin_.clear();
}

}  // namespace vmroam
