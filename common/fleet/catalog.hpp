// One member's copy of the fleet's records. It lives on the loop.
//
// A change to a member or a VM is durable before anyone hears of it: the term in a VM's record is what makes a machine
// primary. Reports are hints, and are saved lazily.
#pragma once

#include <map>
#include <set>

#include "common/db/record_database.hpp"
#include "common/fleet/identity.hpp"
#include "common/os/loop.hpp"

namespace vmroam {

namespace wire {
class Records;
}

struct RecordKey {
  enum class Kind { member, vm, report };

  Kind kind = Kind::member;
  VmId vm = VmId::none;
  MachineId machine = MachineId::none;

  auto operator<=>(const RecordKey&) const = default;
};

class Catalog {
 public:
  static constexpr const char* kSchema =
      "CREATE TABLE members (id INTEGER PRIMARY KEY, record BLOB NOT NULL);"
      "CREATE TABLE vms (id INTEGER PRIMARY KEY, record BLOB NOT NULL);"
      "CREATE TABLE reports (vm INTEGER, machine INTEGER, record BLOB NOT NULL, PRIMARY KEY (vm, machine));";

  Catalog(Loop& loop, RecordDatabase& database, const Identity& identity);

  // Returns true if there were any. Only a database from before the rows had checksums can have them.
  static bool drop_unreadable_rows(RecordDatabase& database);

  MachineId self() const { return self_; }

  // `source` is the member that told us, who need not be told.
  void merge(const Member& member, MachineId source = MachineId::none);
  void merge(const VmRecord& record, MachineId source = MachineId::none);
  void merge(const wire::Records& records, MachineId source);
  void update(VmId id, const std::function<void(VmRecord&)>& change);
  void remove(MachineId id);
  // It takes the place of all others, whose keys, and so whose tokens, end.
  void adopt_directory(const Member& directory);
  void publish(Report report);
  void publish_self(const std::function<void(Member&)>& change);
  // A stamp above `last`, and probably above any that this machine made before it was restored from a backup.
  uint64_t stamp_after(uint64_t last) const;

  // For a snapshot. They count up, so that the deleted ones take little room.
  LabelId new_label_id() { return LabelId{++last_label_id_}; }

  // These leave out what was removed or deleted. Pointers last until the next change.
  std::vector<const Member*> members() const;
  std::vector<const Member*> machines() const;
  std::vector<const VmRecord*> vms() const;
  const Member* member(MachineId id) const;
  const Member* directory() const;
  const VmRecord* vm(VmId id) const;
  const Report* report(VmId vm, MachineId machine) const;
  std::vector<const Report*> reports(VmId vm) const;

  bool is_cache(MachineId id) const { return member(id) != nullptr && member(id)->is_cache; }
  // The full replicas that have all of a snapshot or branch.
  std::set<MachineId> holders(VmId vm, LabelId label) const;
  bool was_deleted(VmId id) const;
  // Those that can be had back, as far as their records say, the last deleted first.
  std::vector<const VmRecord*> deleted_vms() const;
  bool knows(MachineId id) const { return members_.contains(id); }
  std::string name_of(MachineId id) const;
  // Unique, also if two machines that were apart each made a VM of the same name.
  std::string name_of(VmId id) const;
  // Throws unless a VM could be given it.
  void require_free_name(const std::string& name) const;
  void rename(VmId id, const std::string& name);

  std::vector<RecordKey> keys() const;
  void add_to(wire::Records& out, const RecordKey& key) const;
  void save_reports();
  // For one that a promise rests on.
  void save_durably(const Report& report);

  Signal<const RecordKey&, MachineId> changed;

 private:
  void merge(const Report& report, MachineId source);
  void keep(const Report& report, MachineId source);
  void write(const Report& report);

  Loop& loop_;
  RecordDatabase& database_;
  const MachineId self_;
  uint64_t last_label_id_;
  std::map<MachineId, Member> members_;
  std::map<VmId, VmRecord> vms_;
  std::map<std::pair<VmId, MachineId>, Report> reports_;
  std::set<std::pair<VmId, MachineId>> unsaved_;
  Timer save_timer_;
};

}  // namespace vmroam
