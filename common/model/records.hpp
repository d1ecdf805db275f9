// What every member knows of the fleet. Two copies of a record merge to the same result in any order, so records can
// travel by any path, be repeated, and be rebuilt from any members that survive.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "common/model/checkpoint.hpp"

namespace vmroam {

using PublicKey = std::array<uint8_t, 32>;

constexpr size_t kMaxMachines = 64;
constexpr size_t kMaxVms = 256;
constexpr size_t kMaxAddresses = 8;
constexpr size_t kMaxReportedRanges = 1024;
constexpr size_t kMaxViews = 32;
constexpr size_t kMaxLabels = 512;
// This many of a VM's deleted snapshots keep an entry, which is how releases up to 0.2.0 hear of a deletion.
constexpr size_t kDeletedSnapshotsListed = 256;
// Past this many runs of forgotten ids, a deleted snapshot can come back with a machine that has been away since.
constexpr size_t kMaxForgottenRuns = 32768;

// What a machine's processor offers to guests, in libvirt's names.
struct HostCpu {
  std::string vendor;
  std::set<std::string> features;
  std::set<std::string> models;  // It has every feature of these models.

  bool operator==(const HostCpu&) const = default;
};

// What a machine's hypervisor can run.
struct HostProfile {
  bool kvm = false;
  // The CPU in libvirt's XML, which is all that releases up to 0.2.0 say of their CPU and read of others'.
  std::string cpu;
  std::vector<std::string> machine_types;
  // The CPU under KVM. It stays while /dev/kvm is only closed to the agent, as it is while nobody is logged in.
  std::optional<HostCpu> kvm_cpu = std::nullopt;
  std::optional<HostCpu> emulated_cpu = std::nullopt;

  bool operator==(const HostProfile&) const = default;
  bool lists_cpu_features() const { return kvm_cpu || emulated_cpu; }
};

// An agent, or the directory. The copy with the highest stamp wins, and removal is for good.
struct Member {
  MachineId id = MachineId::none;
  std::string name;
  PublicKey key{};
  std::vector<std::string> addresses;
  uint64_t stamp = 0;
  bool removed = false;
  MachineId directory_on = MachineId::none;        // For a directory, this machine runs it.
  std::optional<HostProfile> host = std::nullopt;  // It is set once the agent has reached libvirt.
  bool is_cache = false;                           // A cache may drop blocks, and never counts as a copy.
  std::string version{};                           // This is the release of its vmroam.
  // It signs what it writes to a vault with this. It is set once, when the machine first hears of a vault.
  std::optional<PublicKey> signing_key = std::nullopt;

  bool operator==(const Member&) const = default;
  bool is_directory() const { return directory_on != MachineId::none; }
};

// The settings of a VM that all machines share. The copy with the highest stamp wins.
struct VmSettings {
  uint64_t stamp = 0;
  bool peer_protection = false;  // A flush also waits for a peer to have the data.

  auto operator<=>(const VmSettings&) const = default;
};

// Says whether a VM is reserved for its primary. Only the primary of `term` changes it, and it ends with that term.
struct Reservation {
  TermRank term;
  uint64_t changes = 0;  // It is odd while the VM is reserved.

  auto operator<=>(const Reservation&) const = default;
};

enum class LabelId : uint64_t { none = 0 };

// A snapshot or a branch: a name for a checkpoint, which every full replica keeps. The newer checkpoint counts, so a
// branch grows as more of its work turns up, even after it was deleted.
struct Label {
  bool is_branch = false;
  std::string name;
  Mark mark;
  bool deleted = false;
  std::set<MachineId> holders;  // They have had all of it, durably.
  bool is_new = false;          // The user has yet to look at this branch.
  bool absorbed = false;        // This branch was deleted because the main history went on from it.

  bool operator==(const Label&) const = default;
};

// A set of labels' ids, as runs. An agent counts its snapshots' ids up from a random one, so a run holds a day's.
class LabelIds {
 public:
  // Adds the ids from `first` to `last`, inclusive. Past kMaxForgottenRuns, the lowest run is dropped.
  void add(LabelId first, LabelId last);
  bool contains(LabelId id) const;
  // Returns the last id of each run, by its first.
  const std::map<LabelId, LabelId>& runs() const { return runs_; }
  bool operator==(const LabelIds&) const = default;

 private:
  std::map<LabelId, LabelId> runs_;
};

// What the fleet knows of one VM. The highest term wins, and deletion is for good.
struct VmRecord {
  VmId id = VmId::none;
  std::string name;
  WallTime created;
  Term term;
  bool deleted = false;
  VmSettings settings;
  Reservation reservation{};
  std::map<LabelId, Label> labels{};
  LabelIds forgotten{};   // These deleted snapshots have no entry any more.
  WallTime kept_until{};  // If it is deleted, machines keep their copy until then, unless it is purged.
  bool purged = false;
  uint64_t name_stamp = 0;  // It is 0 until the VM is renamed.

  bool operator==(const VmRecord&) const = default;
  // These read and change the reservation of the current term.
  bool is_reserved() const { return reservation.term == term.rank && reservation.changes % 2 == 1; }
  void set_reserved(bool reserved) {
    if (reserved != is_reserved())
      reservation = {term.rank, reservation.term == term.rank ? reservation.changes + 1 : 1};
  }
  // Returns the labels that are not deleted, oldest first, under names that are made unique.
  std::vector<std::pair<LabelId, Label>> live_labels() const;
  bool can_be_undeleted() const { return deleted && !purged && kept_until != WallTime(); }
  // Merges another copy of this record into it. The order of merges does not matter.
  void merge_in(const VmRecord& other);
  // Forgets the oldest of the deleted snapshots that are too many to list.
  void forget_old_snapshots();
};

// What a machine is doing with a VM.
enum class Activity { stopped, running, paused, attached, moving };

// How soon a machine wants its work to cross a WAN: sooner while its user is away, and later on battery.
enum class PowerState { usual, idle, on_battery };

// What one member has of one VM. It names only what is durable there.
struct Report {
  VmId vm = VmId::none;
  MachineId machine = MachineId::none;
  uint64_t stamp = 0;
  Mark latest;                    // This is the newest checkpoint whose map it has.
  Mark complete;                  // This is the newest whose blocks it all has.
  std::vector<SectorRange> have;  // In these ranges, the largest such, it has all blocks of `latest`.
  uint64_t own_after = 0;         // It has all of `latest` that it wrote itself after this sequence.
  Activity activity = Activity::stopped;
  bool eager = false;               // Someone waits for it to catch up.
  bool can_fetch_far = false;       // It could be its site's gateway.
  std::vector<CheckpointId> views;  // It reads these, and asks holders to keep their blocks.
  uint64_t usage_stamp = 0;         // This is the stamp of its list of used blocks.
  bool unprotected = false;         // Flushes should wait for a peer, and none is there.
  PowerState power = PowerState::usual;
  std::vector<LabelId> lacked_labels{};  // These list it as a holder, which it no longer is.
  std::vector<SectorRange> damaged{};    // It had these of `latest`, until they failed their checksums.
  std::string trouble{};                 // This says why it can store nothing, or is empty.

  bool operator==(const Report&) const = default;
};

}  // namespace vmroam
