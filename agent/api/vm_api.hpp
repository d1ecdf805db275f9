// The records of the VMs: their names, settings and definitions. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"
#include "agent/mobility/amendments.hpp"

namespace vmroam {

class VmApi : public CoreApi {
 public:
  explicit VmApi(const CoreApi& api) : CoreApi(api) {}

  // Returns all VMs, in the order of their names.
  std::vector<VmId> ids() const;
  // Returns the VM that has this name, or none.
  VmId find(const std::string& name) const;
  // Returns the VM's name, which no other has. It also works for one that has been deleted.
  std::string name_of(VmId vm) const;
  // Returns the name that a deleted VM had, or nothing if it is not known to be deleted.
  std::optional<std::string> last_name_of(VmId vm) const;
  VmRecord record_of(VmId vm) const;

  // Throws unless a VM could be given this name.
  void require_free_name(const std::string& name) const;
  // Throws unless the fleet could have one more VM, of this name.
  void require_room_for(const std::string& name) const;
  // Makes a VM of a first checkpoint that is durable in the store. Throws as require_room_for() does.
  void introduce(VmId vm, const std::string& name, const std::map<LabelId, Label>& labels) const;
  // These two change the VM's record, for the whole fleet.
  void rename(VmId vm, const std::string& name) const;
  void set_peer_protection(VmId vm, bool on) const;
  // Gives a VM that has been brought back the settings that it had.
  void restore_settings(VmId vm, const VmSettings& settings) const;

  // Sends a request to the VM's primary, which is another machine, and takes in the records that it answers with.
  void ask_primary(VmId vm, const wire::Message& message, Duration timeout, Reporter& reporter) const;
  // Has the primary make the change, and returns when the machines in reach know of it.
  void amend(VmId vm, const wire::Amend& change, Reporter& reporter) const;
  // Has the primary change the definition, for a caller that nobody waits for. It asks only once, and waits only a few
  // seconds for the new definition to arrive here.
  void amend_briefly(VmId vm, const wire::Amend& change) const;

  // Deletes the VM on every machine, and has them keep their copies until then. Becoming its primary first is what
  // proves that it runs nowhere; `force` does without that if the primary is out of reach.
  void erase(VmId vm, WallTime kept_until, bool force) const;
  // True if this machine would keep its copy of a deleted VM.
  bool has_room_in_trash() const;
  // Returns the deleted VMs of which this machine still has a copy, the last deleted first.
  std::vector<VmRecord> in_trash() const;
  // Returns the deleted VMs of this name whose time is not up, the last deleted first.
  std::vector<VmRecord> deleted_as(const std::string& name) const;
  // Has every machine drop its copy of a deleted VM.
  void purge(VmId vm) const;
};

}  // namespace vmroam
