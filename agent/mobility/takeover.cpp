#include "agent/mobility/takeover.hpp"

#include "common/log.hpp"

namespace vmroam {

Takeover::Takeover(Replication& replication, Views& views)
    : replication_(replication), services_(replication.services()), views_(views) {}

std::optional<Takeover::Plan> Takeover::plan(VmId vm) const {
  const Catalog& catalog = services_.catalog;
  const Replica& replica = replication_.at(vm).replica;
  const CheckpointPtr& latest = replica.latest().checkpoint();
  Plan best;
  const auto consider = [&](const Mark& mark, MachineId holder) {
    if (replica.is_on_main(mark) && mark.newer_than(best.base)) best = {mark, holder, 0};
  };
  // Several machines may have all of the latest between them.
  if (latest && latest == replica.durable_latest() && !replication_.out_of_reach(vm, replica.latest()))
    consider(latest->mark(), catalog.self());
  consider(mark_of(replica.durable_complete()), catalog.self());
  for (const Report* report : catalog.reports(vm)) {
    if (services_.mesh.reachable(report->machine)) consider(report->complete, report->machine);
  }
  if (!best.base) return std::nullopt;
  if (const CheckpointPtr known = services_.store.current(vm); known && known->descends_from(best.base.id)) {
    known->map.visit_all([&](const Extent& extent) {
      if (has_data(extent.value) && extent.value.sequence > best.base.id.sequence)
        best.left_behind_bytes += extent.range.bytes();
    });
  }
  return best;
}

void Takeover::force(VmId vm, const std::function<void(const Outcome&)>& done) {
  const Replica& replica = replication_.at(vm).replica;
  const std::optional<Plan> chosen = plan(vm);
  if (!chosen) {
    fail(Failure::unreachable,
         "no machine in reach has a complete checkpoint of {0}. Switch on one that does, or save what survives: vmctl "
         "export {0} FILE --salvage",
         services_.catalog.name_of(vm));
  }
  const auto begin = [this, vm, done, overruled = services_.catalog.vm(vm)->term.rank](const CheckpointPtr& base) {
    const Outcome error = attempt([&] {
      if (!base)
        fail(Failure::unreachable, "the machine that has the newest complete checkpoint does not answer. Try again.");
      views_.hold_as_base(vm, base);
      // Its map must outlive a power cut: nobody else may have it by then.
      replication_.at(vm).replica.checkpoint([this, vm, done, overruled, base](const Outcome& unsynced, const Mark&) {
        done(unsynced ? unsynced : attempt([&] { begin_term(vm, overruled, base); }));
      });
    });
    if (error) done(error);
  };
  if (chosen->holder == services_.catalog.self()) return begin(replication_.at(vm).labels.find(chosen->base.id));
  services_.maps.fetch(chosen->holder, vm, MapPurpose::transfer, {replica.latest().checkpoint(), replica.complete()},
                       begin);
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
