// libvirt. It connects when it is first needed, and again after libvirt has restarted. Every call may block, so none is
// made on the loop. Safe on any other thread.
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

  void set_uri(const std::string& uri);
  std::string uri() const;

  // The last answer, unless libvirt has restarted or /dev/kvm has changed hands since, as it does when the user logs
  // in.
  HostAbilities abilities();
  // This can take seconds. Meanwhile abilities() goes on giving the last answer.
  void ask_abilities_again();
  // These two do not call libvirt. An answer is stale after a minute too. The count goes up with each different one.
  bool abilities_are_stale() const;
  uint64_t ability_changes() const;
  std::set<std::string> features_of_model(const std::string& model);
  // Whether libvirt is starting, saving or ending any domain, ours or not.
  bool is_busy();
  bool has_network(const std::string& name);
  bool has_volume(const std::string& pool, const std::string& volume);
  // Sets the name and the UUID, to the ones given unless a domain that is not this VM's has them. The VM's own domain
  // is renamed if it does not run.
  void find_room(const std::string& vm_name, const std::string& uuid, DomainPlace& place);
  // Whether find_room() may give a VM of that name this one.
  bool is_name_for(VmId vm, const std::string& vm_name, const std::string& name) const;

  std::optional<Guest> find(VmId vm);
  // An active domain that need not be ours.
  std::optional<Guest> find_named(const std::string& name);
  Guest start(const std::string& xml);
  // `file` begins with save_file_header(xml), and may be a FIFO, which libvirt may open more than once. The guest stays
  // paused.
  void restore(const std::string& file, const std::string& xml);
  // `run` is the export group of the guest that was saved.
  std::optional<ManagedSave> managed_save(const std::string& run);
  // Whether its domain's last guest ended in a managed save that is still there, even one that we cannot read.
  bool was_ended_by_save(VmId vm);
  void remove_managed_save(const std::string& run);

  // The domains that virsh and virt-manager list while they do not run. Their XML is libvirt's own, and holds whatever
  // has been changed there.
  std::string define(const std::string& xml);
  std::map<VmId, std::string> defined();
  void set_title(const std::string& uuid, const std::string& title);
  void undefine(VmId vm);

  // libvirt passes over elements that it does not know, unless it is to be strict.
  enum class Strictness { lenient, strict };
  // Returns what libvirt would make of a domain, under another name and UUID, or throws if it would not take it.
  std::string try_out(const std::string& xml, Strictness strictness = Strictness::lenient);

 private:
  struct Connection;
  std::shared_ptr<Connection> connection() EXCLUDES(mutex_);
  void ask_abilities_locked() REQUIRES(asking_) EXCLUDES(mutex_);
  bool abilities_are_void() const EXCLUDES(mutex_);
  std::string unique_digits(VmId vm) const;
  std::vector<std::string> names_for(VmId vm, const std::string& vm_name) const;

  const std::string control_socket_;
  Mutex asking_ ACQUIRED_BEFORE(mutex_);              // It is held while libvirt is asked for its abilities.
  bool is_kvm_unusable_ GUARDED_BY(asking_) = false;  // libvirt has had a second look, and cannot use it.
  mutable Mutex mutex_;
  std::string uri_ GUARDED_BY(mutex_);
  std::shared_ptr<Connection> connection_ GUARDED_BY(mutex_);
  HostAbilities abilities_ GUARDED_BY(mutex_);
  std::optional<Instant> abilities_asked_ GUARDED_BY(mutex_);  // over this connection
  std::string kvm_stamp_ GUARDED_BY(mutex_);                   // from just before that
  uint64_t ability_changes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace vmroam
