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

// Names one record. Keys sort members before VMs before reports.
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
  // While a VM is being written, news of nothing but its progress is saved so seldom, to spare the disk.
  static constexpr Duration kProgressSaveGap = 2min;

  // Loads the records, and merges in the members that `identity` names. The database must have kSchema's tables.
  Catalog(Loop& loop, RecordDatabase& database, const Identity& identity);

  // Deletes the rows that cannot be decoded, and returns whether there were any. Only a database from before the rows
  // had checksums can have them.
  static bool drop_unreadable_rows(RecordDatabase& database);

  MachineId self() const { return self_; }

  // These merge records into ours. `source` is the member that told us, who need not be told.
  void merge(const Member& member, MachineId source = MachineId::none);
  void merge(const VmRecord& record, MachineId source = MachineId::none);
  void merge(const wire::Records& records, MachineId source);
  // Applies `change` to a copy of a VM's record, and merges that in. So a change for which VmRecord::merge_in() has no
  // rule is dropped, even here. Throws if the VM has been deleted.
  void update(VmId id, const std::function<void(VmRecord&)>& change);
  // Removes a member from the fleet, for good.
  void remove(MachineId id);
  // Adds a directory in the place of all others, whose keys, and so whose tokens, end.
  void adopt_directory(const Member& directory);
  // Makes this our own report on its VM, with a new stamp, unless nothing in it has changed.
  void publish(Report report);
  // Applies `change` to our own member record, and stamps it if that changes anything.
  void publish_self(const std::function<void(Member&)>& change);
  // Returns a stamp above `last`, and probably above any that this machine made before it was restored from a backup.
  uint64_t stamp_after(uint64_t last) const;

  // Returns an id for a new snapshot. The ids count up, so that the deleted ones take little room.
  LabelId new_label_id() { return LabelId{++last_label_id_}; }

  // These look up records, and leave out or give null for what was removed or deleted. Pointers last until the next
  // change. machines() leaves out the directory; it and vms() sort by name.
  std::vector<const Member*> members() const;
  std::vector<const Member*> machines() const;
  std::vector<const VmRecord*> vms() const;
  const Member* member(MachineId id) const;
  const Member* directory() const;
  const VmRecord* vm(VmId id) const;
  const Report* report(VmId vm, MachineId machine) const;
  std::vector<const Report*> reports(VmId vm) const;

  bool is_cache(MachineId id) const { return member(id) != nullptr && member(id)->is_cache; }
  // Returns whether the VM's primary has last said that it is running or attached.
  bool is_being_written(VmId vm) const;
  // Returns the full replicas that have all of a snapshot or branch.
  std::set<MachineId> holders(VmId vm, LabelId label) const;
  // Returns whether the VM is known, and has been deleted.
  bool was_deleted(VmId id) const;
  // Returns the deleted VMs that can be had back, as far as their records say, the last deleted first.
  std::vector<const VmRecord*> deleted_vms() const;
  // Returns whether it is a member, or ever was.
  bool knows(MachineId id) const { return members_.contains(id); }
  // Returns the machines that have been removed, leaving out directories.
  std::set<MachineId> removed_machines() const;
  // Returns a member's or a vault's name, or one made of its id if it is unknown.
  std::string name_of(MachineId id) const;
  // Notes the name of a vault, which a term can name as its primary. Its record is kept elsewhere.
  void name_vault(MachineId id, const std::string& name) { vault_names_[id] = name; }
  // Returns a known VM's name. It is unique, also if two machines that were apart each made a VM of the same name.
  std::string name_of(VmId id) const;
  // Returns the name that a VM has, or had when it was deleted. It must be known.
  const std::string& last_name_of(VmId id) const { return vms_.at(id).name; }
  // Throws unless the name is valid and no VM has it.
  void require_free_name(const std::string& name) const;
  // Renames a VM. Throws unless the name is free.
  void rename(VmId id, const std::string& name);

  // Returns the keys of all records, including those of removed members and deleted VMs.
  std::vector<RecordKey> keys() const;
  // Appends the record that `key` names, unless it is a report that has gone.
  void add_to(wire::Records& out, const RecordKey& key) const;
  // Writes the reports that have changed, lazily. A timer calls it; call it too before exiting.
  void save_reports();
  // Has them written soon, because no more may be heard from some member.
  void save_reports_soon();
  // Writes one report durably, for when a promise rests on it.
  void save_durably(const Report& report);

  // While `changed` fires, returns whether the change says only that some machine holds more than it did.
  bool is_news_of_progress() const { return is_news_of_progress_; }

  // Fires after a record has changed, with the member that need not be told, or none.
  Signal<const RecordKey&, MachineId> changed;

 private:
  void merge(const Report& report, MachineId source);
  void keep(const Report& report, MachineId source);
  void write(const Report& report);
  void announce(const RecordKey& key, MachineId source, bool is_progress);

  Loop& loop_;
  RecordDatabase& database_;
  const MachineId self_;
  uint64_t last_label_id_;
  std::map<MachineId, Member> members_;
  std::map<MachineId, std::string> vault_names_;
  std::map<VmId, VmRecord> vms_;
  std::map<std::pair<VmId, MachineId>, Report> reports_;
  std::set<std::pair<VmId, MachineId>> unsaved_;
  bool is_news_of_progress_ = false;
  Timer save_timer_;
};

}  // namespace vmroam
