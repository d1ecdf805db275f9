// The decisions of a suspend, a restore and a live switch that depend on who is primary. Each is taken and made durable
// in one step on the loop, where this lives. agent/transitions calls them, between its calls to the hypervisor.
//
// Invariants of a live switch, which its random id ties together:
// - The source's guest stays paused from the end of its stream for as long as its phase is `leaving`, and only in that
//   phase does the source give the disk to that switch. So the memory that the target has belongs to the disk that it
//   gets.
// - The target runs the guest only under a term that names it and the switch.
// - A target that gets that term and has lost the guest makes another, which names the source and the switch. Only
//   under that term, or under the one that it never left, does the source run the guest again.
#pragma once

#include "agent/mobility/handover.hpp"

namespace vmroam {

class Phases {
 public:
  // What has become of a guest that was leaving.
  enum class Verdict { stays, gone, unknown };

  // What came of asking for the disk of a guest that has arrived.
  struct Answer {
    Outcome error;
    bool may_yet_come = false;  // with an error: the disk may be on its way, or is ours and could not be opened
  };

  Phases(Catalog& catalog, Mesh& mesh, Replication& replication, Runs& runs, Handover& handover);

  // Returns the VM's term if its primary is another machine, and has reported a guest.
  std::optional<Term> term_of_guest_elsewhere(VmId vm) const;

  // At the source: enters `leaving`. Throws unless the transition's term is still the VM's, and its peer may have it.
  void begin_leaving(VmId vm, const Transition& transition);
  // At the source: says where the guest belongs now. If it stays, its phase has become `staying`.
  Verdict judge_leaving(VmId vm, const Transition& transition);
  // At the source: asks the target whether it has settled the switch. If so, `done` gets true, and we know the result.
  void ask_for_result(VmId vm, const Transition& transition, const std::function<void(bool)>& done);

  // At the target: begins a run in the phase `arriving`, and returns the checkpoint that its disks show meanwhile.
  CheckpointPtr begin_arrival(VmId vm, const Transition& transition);
  // At the target: asks the source for the disk. When that comes, the phase becomes `arrived`; or, if the guest has
  // been lost, the disk goes back.
  void ask_for_disk(VmId vm, const Transition& transition, bool guest_exists, Duration timeout,
                    const std::function<void(const Answer&)>& done);

  // Enters `arrived` for a guest that has loaded the saved memory of `checkpoint`. Throws unless that is still the VM's
  // latest, and the VM is still ours.
  void finish_restore(VmId vm, const CheckpointId& checkpoint, bool was_running);

 private:
  void answer_result_request(const Incoming& incoming);

  Catalog& catalog_;
  Mesh& mesh_;
  Replication& replication_;
  Runs& runs_;
  Handover& handover_;
};

}  // namespace vmroam
