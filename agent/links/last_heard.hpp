// When each machine last answered this one, across restarts too. It lives on the loop.
#pragma once

#include "common/link/mesh.hpp"

namespace vmroam {

class LastHeard {
 public:
  static constexpr const char* kSchema = "CREATE TABLE last_heard (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL);";

  LastHeard(Loop& loop, RecordDatabase& database, const Catalog& catalog, Mesh& mesh);

  // Returns when `machine` last answered, or nothing if never. For a machine that we know of only through others, it is
  // when that wrote its last report.
  std::optional<WallTime> of(MachineId machine) const;
  // Returns that as words, such as "was last heard 14 h ago".
  std::string text(MachineId machine) const;
  // Returns the machines that have not answered since this one was off or asleep, if this is the VM's primary and has
  // not reserved it. One of them may have taken the VM over meanwhile.
  std::vector<MachineId> may_have_taken(const VmRecord& record) const;
  // Notes that this machine has slept, for may_have_taken().
  void note_sleep() { heard_while_on_.clear(); }
  // Writes the times lazily. A timer calls it too.
  void save();

 private:
  Loop& loop_;
  RecordDatabase& database_;
  const Catalog& catalog_;
  std::map<MachineId, WallTime> times_;
  std::set<MachineId> heard_while_on_;
  Timer timer_;
};

}  // namespace vmroam
