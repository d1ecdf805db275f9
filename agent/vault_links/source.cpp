#include "agent/vault_links/source.hpp"

#include "agent/vault/uploads.hpp"
#include "common/log.hpp"

namespace vmroam {

VaultSource::VaultSource(Loop& loop, const Catalog& catalog, Store& store, Vaults& vaults)
    : loop_(loop), catalog_(catalog), store_(store), vaults_(vaults) {
  vaults.changed.connect([this](const VaultLink& link) {
    for (auto& [key, known] : reports_) known.term.reset();
    reconnected(link.id());
    changed();
  });
}

const Report* VaultSource::report_of(const VaultLink& link, VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) return nullptr;
  KnownReport& known = reports_[{link.id(), vm}];
  Report& report = known.report;
  if (std::exchange(known.term, record->term) != record->term) {
    const auto is_better = [&](const Mark& one, const Mark& other) {
      const bool is_on_main = one.belongs_to(record->term);
      return !other || (is_on_main == other.belongs_to(record->term) ? one.newer_than(other) : is_on_main);
    };
    report = {};
    report.vm = vm;
    report.machine = link.id();
    for (const HeldPoint& point : link.local().held) {
      if (point.vm != vm) continue;
      if (point.is_safe && is_better(point.mark, report.complete)) report.complete = point.mark;
      if (is_better(point.mark, report.latest))
        std::tie(report.latest, report.have, report.damaged) = std::tie(point.mark, point.have, point.damaged);
    }
  }
  return report.latest ? &report : nullptr;
}

std::vector<Holder> VaultSource::holders() const {
  std::vector<Holder> all;
  for (const VaultLink* link : vaults_.all()) all.push_back({link->id(), link->name(), link->is_in_reach()});
  return all;
}

std::vector<const Report*> VaultSource::reports(VmId vm) const {
  std::vector<const Report*> all;
  for (const VaultLink* link : vaults_.all()) {
    if (const Report* report = report_of(*link, vm)) all.push_back(report);
  }
  return all;
}

std::vector<Neighbour> VaultSource::holders_in_reach(VmId vm) const {
  std::vector<Neighbour> all;
  for (const VaultLink* link : vaults_.all()) {
    if (link->is_in_reach())
      all.push_back({link->id(), link_to(link->id()).kind, link->round_trip(), report_of(*link, vm)});
  }
  return all;
}

std::vector<MachineId> VaultSource::holders_heard_since(Instant since) const {
  std::vector<MachineId> all;
  for (const VaultLink* link : vaults_.all()) {
    if (link->has_answered_since(since)) all.push_back(link->id());
  }
  return all;
}

const Report* VaultSource::newest_map(VmId vm, const Mark& have) const {
  const Report* best = nullptr;
  for (const VaultLink* link : vaults_.all()) {
    const Report* report = link->is_in_reach() ? report_of(*link, vm) : nullptr;
    if (report == nullptr) continue;
    const Term& term = catalog_.vm(vm)->term;
    const Mark floor = best != nullptr ? best->latest : have.belongs_to(term) ? have : Mark();
    if (report->latest.belongs_to(term) && report->latest.newer_than(floor)) best = report;
  }
  return best;
}

HolderLink VaultSource::link_to(MachineId holder) const {
  const VaultLink& link = *vaults_.find(holder);
  return {link.is_metered() ? LinkKind::metered : LinkKind::wan, link.round_trip(),
          link.local().limit_bytes_per_second};
}

bool VaultSource::has_all_of(MachineId holder, VmId vm, const CheckpointId& checkpoint) const {
  const HeldPoint* point = vaults_.find(holder)->held(vm, checkpoint);
  return point != nullptr && point->is_whole;
}

void VaultSource::fetch(const FetchRequest& request, Done done) {
  readers_.try_emplace(request.holder, loop_, store_, *vaults_.find(request.holder))
      .first->second.fetch(request, std::move(done));
}

void VaultSource::fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                            MapExchange::Done done, const CheckpointId& wanted) {
  VaultLink& link = *vaults_.find(holder);
  const Report* report = report_of(link, vm);
  CheckpointId id = wanted;
  if (purpose != MapPurpose::label && report != nullptr)
    id = purpose == MapPurpose::follow ? report->latest.id : report->complete.id;
  const vault::SurveyedPoint* point = link.is_in_reach() ? link.survey()->find({vm, id}) : nullptr;
  const auto same = std::ranges::find(bases, id, [](const CheckpointPtr& base) { return mark_of(base).id; });
  if (point == nullptr || !point->has_map || same != bases.end())
    return loop_.post([done = std::move(done), known = same != bases.end() ? *same : nullptr] { done(known); });
  const auto loaded = std::make_shared<CheckpointPtr>();
  link.run([survey = link.survey(), point, bases = std::move(bases),
            loaded](vault::Session& session) { *loaded = survey->load(session.objects(), *point, bases); },
           [&link, loaded, done = std::move(done)](const Outcome& error) {
             if (error && error->system_error() != ENOENT && !vault::is_about_contents(*error)) {
               link.note_read_failure(*error);
             } else if (error) {
               link.refresh(vault::Depth::thorough);
             }
             done(*loaded);
           });
}

// A lasting point and our report keep it from collectors. A store that takes no writes is still good to go on from.
void VaultSource::keep(MachineId holder, VmId vm, const CheckpointId& checkpoint, Kept done) {
  vault::Upload point{vm, catalog_.name_of(vm), nullptr, true};
  for (const auto& [name, pinned] : store_.pins(vm)) {
    if (pinned->id == checkpoint) point.checkpoint = pinned;
  }
  if (!point.checkpoint) return loop_.post([done = std::move(done)] { done(std::nullopt, std::nullopt); });
  const auto missing = std::make_shared<std::vector<Piece>>();
  const auto work = [point, missing](vault::Session& session) {
    std::optional<vault::ObjectName> written;
    attempt([&] { written = announce(session.objects(), *session.survey(), point); });
    const vault::SurveyPtr survey = session.look(written);
    point.checkpoint->map.visit_all([&](const Extent& extent) {
      survey->visit_missing({extent.value, extent.range}, [&](SectorRange gap) {
        missing->push_back({extent.value, gap});
      });
    });
  };
  vaults_.find(holder)->run(work, [missing, done = std::move(done)](const Outcome& error) {
    done(error, error ? std::nullopt : std::optional(*missing));
  });
}

}  // namespace vmroam
