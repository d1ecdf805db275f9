#include "agent/mobility/lost_store.hpp"

#include "common/log.hpp"

namespace vmroam {
namespace {

bool has_lost(const Catalog& catalog, const Store& store, const VmRecord& record) {
  const Report* own = catalog.report(record.id, catalog.self());
  const Mark reported = own != nullptr ? own->latest : Mark();
  const CheckpointPtr latest = store.pinned(record.id, kLatestPin);
  if (!latest) return reported || record.term.base.writer.machine == catalog.self();
  return reported && reported.term == record.term.rank && !latest->may_descend_from(reported.id) &&
         reported.id.sequence >= latest->id.sequence;
}

}  // namespace

uint32_t last_reported_epoch(const Catalog& catalog) {
  uint32_t epoch = 0;
  for (const VmRecord* record : catalog.vms()) {
    for (const Report* report : catalog.reports(record->id)) {
      const Writer& writer = report->latest.id.writer;
      if (writer.machine == catalog.self()) epoch = std::max(epoch, writer.epoch);
    }
  }
  return epoch;
}

void end_terms_of_lost_store(Catalog& catalog, const Store& store) {
  for (const VmRecord* record : catalog.vms()) {
    if (has_lost(catalog, store, *record)) end_term_as_lost(catalog, record->id);
  }
}

bool end_term_as_lost(Catalog& catalog, VmId vm) {
  const Term term = catalog.vm(vm)->term;
  if (term.primary != catalog.self() || term.store_lost) return false;
  catalog.update(vm, [&](VmRecord& next) {
    next.term = {
        {term.rank.takeovers, term.rank.forcer, term.rank.handovers + 1}, term.primary, term.rank, term.base, 0, true};
  });
  log::warning("the store has lost {}, which will go on only by a takeover", catalog.name_of(vm));
  return true;
}

Outcome loss_of_store(const Catalog& catalog, VmId vm) {
  const VmRecord* record = catalog.vm(vm);
  if (record == nullptr || !record->term.store_lost) return std::nullopt;
  return Error(Failure::unreachable, fmt::format("{} lost its store while it had {}, so the last writes may be gone.",
                                                 catalog.name_of(record->term.primary), catalog.name_of(vm)));
}

}  // namespace vmroam
