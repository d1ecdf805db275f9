// The libvirt that runs our guests. It connects when it is first needed, and again after libvirt has restarted. Every
// call may block, so none is made on the loop. Safe on any other thread. A failure of libvirt throws.
#pragma once

#include <memory>

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/guest.hpp"
#include "agent/hypervisor/save_file.hpp"
#include "common/bytes.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// The errno of the Error that says that this machine's CPU lacks what a domain asks for.
constexpr int kIncompatibleCpu = ENOEXEC;

class Hypervisor {
 public:
  // Domains are ours if their tag names `control_socket`: other agents may use the same libvirt.
  Hypervisor(std::string uri, std::string control_socket);

  // Makes later calls use another libvirt.
  void set_uri(const std::string& uri);
  std::string uri() const;

  // Returns what this machine can run. That is the last answer, unless libvirt has restarted or /dev/kvm has changed
  // hands since, as it does when the user logs in.
  HostAbilities abilities();
  // Asks libvirt for a new answer, which can take seconds. Meanwhile abilities() goes on giving the last one.
  void ask_abilities_again();
  // Returns whether abilities() would ask again, or its answer is over a minute old. It does not call libvirt.
  bool abilities_are_stale() const;
  // Returns a count that goes up with each different answer. It does not call libvirt.
  uint64_t ability_changes() const;
  // Returns the features of a CPU model, or none if libvirt does not know it.
  std::set<std::string> features_of_model(const std::string& model);
  // Returns whether libvirt is starting, saving or ending any domain, ours or not.
  bool is_busy();
  // Returns whether libvirt has such a network, and it is active.
  bool has_network(const std::string& name);
  // Returns whether libvirt has such a volume in such a pool.
  bool has_volume(const std::string& pool, const std::string& volume);
  // Sets the name and the UUID of `place`, whose tag must name the VM. They are the ones given, unless a domain that is
  // not this VM's has them. The VM's own domain is renamed if it does not run.
  void choose_name_and_uuid(const std::string& vm_name, const std::string& uuid, DomainPlace& place);
  // Returns whether choose_name_and_uuid() may give `name` to the domain of a VM that is called `vm_name`.
  bool is_name_for(VmId vm, const std::string& vm_name, const std::string& name) const;

  // Returns the VM's active domain, if it has one.
  std::optional<Guest> find(VmId vm);
  // Returns the active domain of that name, which need not be ours. Its tag is empty.
  std::optional<Guest> find_named(const std::string& name);
  // Boots a domain. The error has kIncompatibleCpu if that is the reason.
  Guest start(const std::string& xml);
  // Starts a domain from saved memory, and leaves it paused. `file` must begin with save_file_header(xml), and may be a
  // FIFO, which libvirt may open more than once.
  void restore(const std::string& file, const std::string& xml);
  // Opens the managed save of the guest whose export group was `run`, if there is one that we can read.
  std::optional<ManagedSave> managed_save(const std::string& run);
  // Returns whether the VM's last guest ended in a managed save that is still there, even one that we cannot read.
  bool was_ended_by_save(VmId vm);
  // Removes what managed_save() would find.
  void remove_managed_save(const std::string& run);

  // Adds or replaces a listed domain: one that virsh and virt-manager show while it does not run. Returns its XML as
  // libvirt has it.
  std::string define(const std::string& xml);
  // Returns our listed domains. Their XML is libvirt's own, and holds whatever has been changed there.
  std::map<VmId, std::string> defined();
  // Sets the title of a listed domain, also while it runs. "" removes it.
  void set_title(const std::string& uuid, const std::string& title);
  // Removes the VM's listed domain, with its managed save and snapshots' metadata. Its UEFI variables stay.
  void undefine(VmId vm);

  // libvirt passes over elements that it does not know, unless it is to be strict.
  enum class Strictness { lenient, strict };
  // Returns what libvirt would make of a domain, under another name and UUID, or throws if it would not take it.
  std::string try_out(const std::string& xml, Strictness strictness = Strictness::lenient);

 private:
  struct Connection;
  std::shared_ptr<Connection> connection() EXCLUDES(mutex_);
  void ask_abilities_locked() REQUIRES(asking_) EXCLUDES(mutex_);
  bool abilities_are_invalid() const EXCLUDES(mutex_);
  std::string unique_digits(VmId vm) const;
  std::vector<std::string> names_for(VmId vm, const std::string& vm_name) const;

  const std::string control_socket_;
  Mutex asking_ ACQUIRED_BEFORE(mutex_);              // It is held while libvirt is asked for its abilities.
  bool is_kvm_unusable_ GUARDED_BY(asking_) = false;  // libvirt has had a second look, and cannot use it.
  mutable Mutex mutex_;
  std::string uri_ GUARDED_BY(mutex_);
  std::shared_ptr<Connection> connection_ GUARDED_BY(mutex_);
  HostAbilities abilities_ GUARDED_BY(mutex_);
  std::optional<Instant> abilities_asked_ GUARDED_BY(mutex_);  // It is unset if they came by another connection.
  std::string kvm_stamp_ GUARDED_BY(mutex_);                   // It was taken just before they were asked for.
  uint64_t ability_changes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace vmroam
