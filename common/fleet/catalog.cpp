#include "common/fleet/catalog.hpp"

#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

constexpr Duration kReportSaveDelay = 1s;
// Removed members and deleted VMs are remembered, so these are far above the limits that users meet.
constexpr size_t kMaxMemberRecords = 4096;
constexpr size_t kMaxVmRecords = 65536;

template <class Message, class Add>
void load(RecordDatabase& database, const char* sql, Add&& add) {
  for (Query rows = database.query(sql); rows.next();) {
    if (attempt([&] { add(decode(parse<Message>(rows.bytes(0), database.path()))); }))
      fail_damaged("{} is damaged. Run 'vmctl repair'.", database.path());
  }
}

template <class Message>
bool drop_unreadable(RecordDatabase& database, const char* select, const char* erase) {
  std::vector<uint64_t> unreadable;
  for (Query rows = database.query(select); rows.next();) {
    if (attempt([&] { decode(parse<Message>(rows.bytes(1), database.path())); })) unreadable.push_back(rows.number(0));
  }
  for (const uint64_t row : unreadable)
    database.transaction(Database::Commit::durable, [&] { database.execute(erase, row); });
  return !unreadable.empty();
}

// Returns whether `later` says only that its machine has come further within one term.
bool is_progress(const Report& earlier, const Report& later) {
  const auto goes_on = [](const Mark& from, const Mark& to) {
    return !from || to == from || (to.term == from.term && to.newer_than(from));
  };
  Report advanced = earlier;
  advanced.stamp = later.stamp;
  advanced.latest = later.latest;
  advanced.complete = later.complete;
  const auto sectors = [](const Report& report) {
    Sector sum = 0;
    for (const SectorRange& range : report.have) sum += range.sectors();
    return sum;
  };
  if (later.latest != earlier.latest || later.complete != earlier.complete || sectors(later) >= sectors(earlier))
    advanced.have = later.have;
  advanced.can_fetch_far = later.can_fetch_far;
  return advanced == later && goes_on(earlier.latest, later.latest) && goes_on(earlier.complete, later.complete);
}

bool is_progress(VmRecord earlier, const VmRecord& later) {
  for (auto& [id, label] : earlier.labels) {
    if (later.labels.contains(id))
      label.holders.insert(later.labels.at(id).holders.begin(), later.labels.at(id).holders.end());
  }
  return earlier == later;
}

}  // namespace

Catalog::Catalog(Loop& loop, RecordDatabase& database, const Identity& identity)
    : loop_(loop),
      database_(database),
      self_(identity.self.id),
      last_label_id_(loop.random() >> 1),
      save_timer_(loop, [this] { save_reports(); }) {
  load<wire::Member>(database, "SELECT record FROM members", [&](const Member& m) { members_[m.id] = m; });
  load<wire::Vm>(database, "SELECT record FROM vms", [&](const VmRecord& v) { vms_[v.id] = v; });
  load<wire::Report>(database, "SELECT record FROM reports", [&](const Report& r) { reports_[{r.vm, r.machine}] = r; });
  merge(identity.self);
  for (const Member& member : identity.introductions) merge(member);
}

bool Catalog::drop_unreadable_rows(RecordDatabase& database) {
  const std::array dropped = {
      drop_unreadable<wire::Member>(database, "SELECT rowid, record FROM members",
                                    "DELETE FROM members WHERE rowid = ?"),
      drop_unreadable<wire::Vm>(database, "SELECT rowid, record FROM vms", "DELETE FROM vms WHERE rowid = ?"),
      drop_unreadable<wire::Report>(database, "SELECT rowid, record FROM reports",
                                    "DELETE FROM reports WHERE rowid = ?")};
  return std::ranges::count(dropped, true) != 0;
}

uint64_t Catalog::stamp_after(uint64_t last) const {
  return std::max(last + 1, static_cast<uint64_t>(std::max<int64_t>(0, loop_.wall_time().time_since_epoch().count())));
}

void Catalog::merge(const Member& member, MachineId source) {
  Member merged = member;
  if (const auto found = members_.find(member.id); found != members_.end()) {
    const Member& known = found->second;
    merged = known;
    merged.removed = known.removed || member.removed;
    if (!known.signing_key) merged.signing_key = member.signing_key;
    if (member.stamp > known.stamp && member.id == self_ && source != MachineId::none) {
      merged.stamp = member.stamp + 1;  // we have forgotten what we once said; outdo it
    } else if (member.stamp > known.stamp) {
      merged.stamp = member.stamp;
      merged.addresses = member.addresses;
      merged.host = member.host;
      merged.is_cache = member.is_cache;
      merged.version = member.version;
    } else if (member.stamp == known.stamp && member.id != self_ && member.host && known.host &&
               member.host->lists_cpu_features() && !known.host->lists_cpu_features()) {
      merged.host = member.host;  // an older release passed it on to us, without what it did not understand
    }
    if (merged == known) return;
    // What a cache has said of blocks that it has since evicted must not come back as the word of a full replica.
    if (known.is_cache && !merged.is_cache) save_reports();
  } else if (members_.size() >= kMaxMemberRecords) {
    fail("this fleet has had {} members, which is the limit", kMaxMemberRecords);
  } else if (std::ranges::any_of(members_, [&](const auto& other) { return other.second.key == member.key; })) {
    return;  // a key belongs to one member for ever, so that a removed machine cannot come back as another
  }
  database_.transaction(Database::Commit::durable, [&] {
    database_.execute("INSERT OR REPLACE INTO members VALUES (?, ?)", number(merged.id),
                      serialized<wire::Member>(merged));
  });
  members_[merged.id] = merged;
  announce({RecordKey::Kind::member, VmId::none, merged.id}, merged == member ? source : MachineId::none, false);
}

void Catalog::merge(const VmRecord& record, MachineId source) {
  VmRecord merged = record;
  if (const auto found = vms_.find(record.id); found != vms_.end()) {
    const VmRecord& known = found->second;
    merged = known;
    merged.merge_in(record);
    if (merged == known) return;
  } else if (vms_.size() >= kMaxVmRecords) {
    fail("this fleet has had {} VMs, which is the limit", kMaxVmRecords);
  }
  database_.transaction(Database::Commit::durable, [&] {
    database_.execute("INSERT OR REPLACE INTO vms VALUES (?, ?)", number(merged.id), serialized<wire::Vm>(merged));
    if (merged.deleted) database_.execute("DELETE FROM reports WHERE vm = ?", number(merged.id));
  });
  const VmRecord earlier = std::exchange(vms_[merged.id], merged);
  if (merged.deleted) std::erase_if(reports_, [&](const auto& entry) { return entry.first.first == merged.id; });
  announce({RecordKey::Kind::vm, merged.id, MachineId::none}, merged == record ? source : MachineId::none,
           is_progress(earlier, merged));
}

void Catalog::merge(const Report& report, MachineId source) {
  if (vm(report.vm) == nullptr || member(report.machine) == nullptr) return;
  const Report* known = this->report(report.vm, report.machine);
  // After a crash, with a clock that went back, we may have used a stamp a second time.
  const bool reused = known != nullptr && report.machine == self_ && report.stamp == known->stamp && report != *known;
  if (known != nullptr && report.stamp <= known->stamp && !reused) return;
  if (report.machine != self_) return keep(report, source);
  Report own = known != nullptr ? *known : Report{};
  own.vm = report.vm;
  own.machine = self_;
  own.stamp = report.stamp + 1;
  keep(own, MachineId::none);
}

void Catalog::merge(const wire::Records& records, MachineId source) {
  for (const wire::Member& member : records.members()) merge(decode(member), source);
  for (const wire::Vm& record : records.vms()) merge(decode(record), source);
  for (const wire::Report& report : records.reports()) merge(decode(report), source);
}

void Catalog::update(VmId id, const std::function<void(VmRecord&)>& change) {
  if (vm(id) == nullptr) fail("the VM has been deleted.");
  VmRecord record = *vm(id);
  record.forget_old_snapshots();
  change(record);
  merge(record);
}

void Catalog::remove(MachineId id) {
  if (member(id) == nullptr) return;
  Member removed = *member(id);
  removed.removed = true;
  merge(removed);
}

void Catalog::adopt_directory(const Member& directory) {
  merge(directory);
  for (const Member* other : members()) {
    if (other->is_directory() && other->id != directory.id) remove(other->id);
  }
}

void Catalog::publish(Report report) {
  if (vm(report.vm) == nullptr) return;
  report.machine = self_;
  const Report* known = this->report(report.vm, self_);
  report.stamp = known != nullptr ? known->stamp : 0;
  if (known != nullptr && report == *known) return;
  report.stamp = stamp_after(report.stamp);
  keep(report, MachineId::none);
}

void Catalog::publish_self(const std::function<void(Member&)>& change) {
  Member own = members_.at(self_);
  change(own);
  if (own == members_.at(self_)) return;
  own.stamp = stamp_after(own.stamp);
  merge(own);
}

void Catalog::keep(const Report& report, MachineId source) {
  const Report earlier = std::exchange(reports_[{report.vm, report.machine}], report);
  unsaved_.insert({report.vm, report.machine});
  save_timer_.after(is_being_written(report.vm) && is_progress(earlier, report) ? kProgressSaveGap : kReportSaveDelay);
  announce({RecordKey::Kind::report, report.vm, report.machine}, source, is_progress(earlier, report));
}

// A listener may make a change of its own.
void Catalog::announce(const RecordKey& key, MachineId source, bool is_progress) {
  const bool outer = std::exchange(is_news_of_progress_, is_progress);
  const Outcome error = attempt([&] { changed(key, source); });
  is_news_of_progress_ = outer;
  if (error) throw Error(*error);
}

bool Catalog::is_being_written(VmId vm) const {
  const VmRecord* record = this->vm(vm);
  const Report* primary = record != nullptr ? report(vm, record->term.primary) : nullptr;
  return primary != nullptr && (primary->activity == Activity::running || primary->activity == Activity::attached);
}

void Catalog::save_reports_soon() { save_timer_.after(kReportSaveDelay); }

void Catalog::write(const Report& report) {
  database_.execute("INSERT OR REPLACE INTO reports VALUES (?, ?, ?)", number(report.vm), number(report.machine),
                    serialized<wire::Report>(report));
}

void Catalog::save_durably(const Report& report) {
  database_.transaction(Database::Commit::durable, [&] { write(report); });
}

void Catalog::save_reports() {
  if (unsaved_.empty()) return;
  database_.transaction(Database::Commit::lazy, [&] {
    for (const auto& [vm, machine] : unsaved_) {
      if (const Report* saved = report(vm, machine)) write(*saved);
    }
  });
  unsaved_.clear();
}

std::vector<const Member*> Catalog::members() const {
  std::vector<const Member*> result;
  for (const auto& [id, member] : members_) {
    if (!member.removed) result.push_back(&member);
  }
  return result;
}

std::vector<const Member*> Catalog::machines() const {
  std::vector<const Member*> result = members();
  std::erase_if(result, [](const Member* member) { return member->is_directory(); });
  std::ranges::stable_sort(result, {}, &Member::name);
  return result;
}

std::vector<const VmRecord*> Catalog::vms() const {
  std::vector<const VmRecord*> result;
  for (const auto& [id, record] : vms_) {
    if (!record.deleted) result.push_back(&record);
  }
  std::ranges::stable_sort(result, {}, &VmRecord::name);
  return result;
}

const Member* Catalog::member(MachineId id) const {
  const auto found = members_.find(id);
  return found == members_.end() || found->second.removed ? nullptr : &found->second;
}

const Member* Catalog::directory() const {
  const std::vector<const Member*> all = members();
  const auto found = std::ranges::find_if(all, &Member::is_directory);
  return found == all.end() ? nullptr : *found;
}

const VmRecord* Catalog::vm(VmId id) const {
  const auto found = vms_.find(id);
  return found == vms_.end() || found->second.deleted ? nullptr : &found->second;
}

const Report* Catalog::report(VmId vm, MachineId machine) const {
  const auto found = reports_.find({vm, machine});
  return found == reports_.end() || member(machine) == nullptr ? nullptr : &found->second;
}

std::vector<const Report*> Catalog::reports(VmId vm) const {
  std::vector<const Report*> result;
  for (auto it = reports_.lower_bound({vm, MachineId::none}); it != reports_.end() && it->first.first == vm; ++it) {
    if (member(it->first.second) != nullptr) result.push_back(&it->second);
  }
  return result;
}

std::set<MachineId> Catalog::holders(VmId vm, LabelId label) const {
  const auto& labels = vms_.at(vm).labels;
  std::set<MachineId> listed = labels.contains(label) ? labels.at(label).holders : std::set<MachineId>();
  std::erase_if(listed, [&](MachineId holder) {
    const Report* theirs = report(vm, holder);
    return member(holder) == nullptr || is_cache(holder) ||
           (theirs != nullptr && std::ranges::count(theirs->lacked_labels, label) != 0);
  });
  return listed;
}

bool Catalog::was_deleted(VmId id) const { return vms_.contains(id) && vm(id) == nullptr; }

std::vector<const VmRecord*> Catalog::deleted_vms() const {
  std::vector<const VmRecord*> result;
  for (const auto& [id, record] : vms_) {
    if (record.can_be_undeleted()) result.push_back(&record);
  }
  std::ranges::stable_sort(result, std::greater(), &VmRecord::kept_until);
  return result;
}

std::set<MachineId> Catalog::removed_machines() const {
  std::set<MachineId> result;
  for (const auto& [id, member] : members_) {
    if (member.removed && !member.is_directory()) result.insert(id);
  }
  return result;
}

std::string Catalog::name_of(MachineId id) const {
  const auto found = members_.find(id);
  if (found != members_.end()) return found->second.name;
  return vault_names_.contains(id) ? vault_names_.at(id) : fmt::format("machine-{:08x}", number(id));
}

std::string Catalog::name_of(VmId id) const {
  const VmRecord& record = vms_.at(id);
  const bool taken = std::ranges::any_of(vms(), [&](const VmRecord* other) {
    return other->name == record.name && std::tie(other->created, other->id) < std::tie(record.created, record.id);
  });
  return taken ? fmt::format("{}-{:06x}", record.name.substr(0, kMaxNameLength - 7), number(id) >> 40) : record.name;
}

void Catalog::require_free_name(const std::string& name) const {
  require_valid_name("a VM", name);
  for (const VmRecord* record : vms()) {
    if (name_of(record->id) == name)
      fail("there is a VM named {} already. Choose another name, or run 'vmctl delete {}'.", name, name);
  }
}

void Catalog::rename(VmId id, const std::string& name) {
  require_free_name(name);
  update(id, [&](VmRecord& record) {
    record.name = name;
    record.name_stamp = stamp_after(record.name_stamp);
  });
}

std::vector<RecordKey> Catalog::keys() const {
  std::vector<RecordKey> result;
  for (const auto& [id, member] : members_) result.push_back({RecordKey::Kind::member, VmId::none, id});
  for (const auto& [id, record] : vms_) result.push_back({RecordKey::Kind::vm, id, MachineId::none});
  for (const auto& [key, report] : reports_) result.push_back({RecordKey::Kind::report, key.first, key.second});
  return result;
}

void Catalog::add_to(wire::Records& out, const RecordKey& key) const {
  if (key.kind == RecordKey::Kind::member) {
    encode(members_.at(key.machine), out.add_members());
  } else if (key.kind == RecordKey::Kind::vm) {
    encode(vms_.at(key.vm), out.add_vms());
  } else if (const Report* found = report(key.vm, key.machine)) {
    encode(*found, out.add_reports());
  }
}

}  // namespace vmroam
