// The VMs that this machine is writing. It lives on the loop.
//
// A run is one stretch of a guest, or of an attachment. It has export names of its own, which outlast a restart of the
// agent and are refused for good once it ends, so that a forgotten QEMU can never meet a newer disk.
#pragma once

#include "agent/nbd/exports.hpp"
#include "agent/replication/vm_disk.hpp"

namespace vmroam {

// The values are stored.
enum class RunKind { attached = 0, guest = 1 };

struct Run {
  RunKind kind = RunKind::attached;
  std::string group;
  std::vector<std::shared_ptr<VmDisk>> disks;
};

std::string new_export_group(const Services& services, VmId vm);
std::string export_name(const std::string& group, const std::string& disk);

class Runs {
 public:
  static constexpr const char* kSchema =
      "CREATE TABLE runs (vm INTEGER PRIMARY KEY, kind INTEGER NOT NULL, name BLOB NOT NULL);";

  // Takes up the runs that the last agent left.
  Runs(Replication& replication, nbd::Exports& exports);

  const Run* find(VmId vm) const;
  std::vector<VmId> vms(RunKind kind) const;
  // A guest exists, or a client is connected.
  bool is_in_use(VmId vm) const;

  // This machine must be the current primary, and have no run of the VM.
  const Run& begin(VmId vm, RunKind kind);
  // Takes its disks away from any client, for good.
  void cut_off(VmId vm);
  // Cuts off any client. All that was acknowledged is in the latest checkpoint.
  void end(VmId vm);
  // Ends a run that is not in use, and throws if it is.
  void vacate(VmId vm);
  void set_activity(VmId vm, Activity activity);

 private:
  const Run& serve(VmId vm, RunKind kind, const std::string& group);
  void forget(VmId vm);

  Replication& replication_;
  const Services& services_;
  nbd::Exports& exports_;
  std::map<VmId, Run> runs_;
};

}  // namespace vmroam
