// Starts, watches, moves and stops the guests on this machine. It calls libvirt, so it is used off the loop.
//
// A guest's run begins before its domain and ends after it. In between, only libvirt's word that the domain is gone
// ends the run: if libvirt cannot be asked, the guest may well be running.
#pragma once

#include <condition_variable>
#include <thread>

#include "agent/api/history_api.hpp"
#include "agent/guests/libvirt_driver.hpp"
#include "agent/guests/listed_domains.hpp"
#include "agent/guests/restore_trial.hpp"
#include "agent/transitions/transitions.hpp"

namespace vmroam {

class Guests {
 public:
  struct Started {
    std::string domain;
    bool running = false;
  };

  // What a start gives up. Each includes the ones before it.
  enum class GiveUp { nothing, memory, uefi_variables };

  // Make it before the loop runs, and destroy it after that has stopped.
  Guests(const CoreApi& api, Store& store, Hypervisor& hypervisor, Host& host, const Firmware& firmware, VmLocks& locks,
         LibvirtDriver& driver, RestoreTrial& restore_trial, ListedDomains& listed_domains);
  ~Guests();

  // Brings the VM here: as it runs, from its saved memory, or by a boot.
  Started start(VmId vm, GiveUp give_up, Reporter& reporter);
  // Sends the guest to the machine at the other end of the channel, which has asked for it with `opening`.
  void send(VmId vm, const wire::Opening& opening, Channel& channel);
  // Asks the guest to shut down, or with `force` ends it at once. An attachment just ends.
  void stop(VmId vm, bool force);
  // Saves the guest's memory with its disk, and ends it. If that fails, the guest goes on.
  void suspend(VmId vm, Reporter& reporter);
  // Makes a snapshot of the VM's disks, with their file systems frozen if the guest has an agent.
  void snapshot(VmId vm, LabelId id, const std::string& name, Reporter& reporter);
  // Puts an image into the running guest's first CD drive; "" empties that.
  void insert_cd(VmId vm, const std::string& iso);
  // Finds out now whether a guest has shut itself down.
  void refresh(VmId vm);
  // Returns what is wrong with the VM's guest here, or "".
  std::string trouble(VmId vm) const;
  // Has the guests and libvirt's list looked at soon. It does not wait, so the loop may call it too.
  void look_again();

 private:
  struct Watched {
    std::string noted_run;
    Instant next_unstall;
    std::string overruled_run;
    std::string save_error;
    std::string trouble;
    bool has_stood_still = false;  // since its clock was last set
    std::optional<Instant> next_thaw;
    Duration thaw_gap{};
    Duration slept{};  // by this machine in all, at the last look
  };

  bool move_here(VmId vm, Reporter& reporter);
  void boot_or_restore(VmId vm, GiveUp give_up, Reporter& reporter);
  void boot(VmId vm, const CheckpointPtr& checkpoint, GiveUp give_up, Reporter& reporter);
  std::optional<Guest> check(VmId vm, Reporter& reporter, Duration timeout = 0s, Phase good_enough = Phase::settled);
  std::optional<Guest> check(VmId vm);
  std::optional<Guest> check_when_idle(VmId vm, Reporter& reporter, Duration timeout = 0s);
  void save_overruled(VmId vm, const Run& run, const Guest& guest);

  // watching.cpp
  std::string crash_report(VmId vm);
  void note_standstill(VmId vm);
  void correct_clock(VmId vm, const Guest& guest);
  void thaw(VmId vm, const Guest& guest);
  void take_note_of(VmId vm, const Run& run, const Guest& guest);
  // Returns the complaints.
  std::vector<std::string> note_unreplicated_writes(VmId vm, const Guest& guest);
  std::string supervise(VmId vm, const Run& run, const Guest& guest);
  void watch();

  const FleetApi fleet_;
  const MachineApi machine_;
  const VmApi vms_;
  const RunApi runs_;
  const BlockApi blocks_;
  const HistoryApi history_;
  Store& store_;
  Hypervisor& hypervisor_;
  Host& host_;
  const Firmware& firmware_;
  VmLocks& locks_;
  LibvirtDriver& driver_;
  Transitions transitions_;
  RestoreTrial& restore_trial_;
  ListedDomains& listed_domains_;

  mutable Mutex mutex_;
  std::map<VmId, Watched> watched_ GUARDED_BY(mutex_);
  bool is_look_due_ GUARDED_BY(mutex_) = true;
  bool stopping_ GUARDED_BY(mutex_) = false;
  std::condition_variable wake_;
  std::thread watcher_;
};

}  // namespace vmroam
