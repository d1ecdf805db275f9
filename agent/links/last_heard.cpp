#include "agent/links/last_heard.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

// After a crash, a machine seems to have been silent for up to so much longer than it has.
constexpr Duration kLastHeardSaveGap = 5min;

}  // namespace

LastHeard::LastHeard(Loop& loop, RecordDatabase& database, const Catalog& catalog, Mesh& mesh)
    : loop_(loop), database_(database), catalog_(catalog), timer_(loop, [this] { save(); }) {
  for (Query rows = database.query("SELECT id, time_ms FROM last_heard"); rows.next();)
    times_[static_cast<MachineId>(rows.number(0))] = WallTime(std::chrono::milliseconds(rows.number(1)));
  mesh.routes().measured.connect([this](MachineId peer, RouteId, Duration) {
    heard_while_on_.insert(peer);
    const WallTime before = std::exchange(times_[peer], loop_.wall_time());
    timer_.after(loop_.wall_time() - before > kLastHeardSaveGap ? 1s : kLastHeardSaveGap);
  });
  mesh.session_changed.connect([this](MachineId) { timer_.after(1s); });
}

std::optional<WallTime> LastHeard::of(MachineId machine) const {
  const WallTime now = loop_.wall_time();
  if (machine == catalog_.self()) return now;
  if (times_.contains(machine)) return std::min(now, times_.at(machine));
  std::optional<WallTime> time;
  for (const VmRecord* record : catalog_.vms()) {
    if (const Report* report = catalog_.report(record->id, machine))
      time = std::max(time.value_or(WallTime()), std::min(now, WallTime(std::chrono::milliseconds(report->stamp))));
  }
  return time;
}

std::string LastHeard::text(MachineId machine) const {
  const std::optional<WallTime> time = of(machine);
  return time ? fmt::format("was last heard {} ago", format_duration(loop_.wall_time() - *time))
              : "has never been in reach";
}

std::vector<MachineId> LastHeard::may_have_taken(const VmRecord& record) const {
  std::vector<MachineId> silent;
  if (record.term.primary != catalog_.self() || record.is_reserved()) return silent;
  for (const Member* machine : catalog_.machines()) {
    if (machine->id != catalog_.self() && !heard_while_on_.contains(machine->id)) silent.push_back(machine->id);
  }
  return silent;
}

void LastHeard::save() {
  database_.transaction(Database::Commit::lazy, [&] {
    for (const auto& [machine, time] : times_) {
      database_.execute("INSERT OR REPLACE INTO last_heard VALUES (?, ?)", number(machine),
                        int64_t{time.time_since_epoch().count()});
    }
  });
}

}  // namespace vmroam
