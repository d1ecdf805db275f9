// The state machine of a guest's suspend, restore and live switch. Its state is the Phase of the guest's run, which is
// durable; agent/mobility/phases.hpp has the invariants. It blocks, so it is used off the loop, under the VM's lock.
//
//   save()      settled ─► saving ─► ended, or staying
//   send()      settled ─► leaving ─► ended, or staying          staying ─► settled
//   receive()   arriving ─► asking ─► arrived, or ended          arrived ─► relinking ─► settled
//   restore()   arriving ─► arrived, or ended
//
// However one of those four ends, it leaves the rest to advance(), which needs only what is durable. So the same code
// finishes a move that went well, one that failed, and one that a crash cut short.
#pragma once

#include "agent/api/core_api.hpp"
#include "agent/transitions/guest_driver.hpp"

namespace vmroam {

namespace wire {
class Opening;
}

class Transitions : private CoreApi {
 public:
  Transitions(const CoreApi& api, GuestDriver& driver) : CoreApi(api), driver_(driver) {}

  // departure.cpp

  // Puts the guest's memory into the VM's head. `may_go_on` says whether the guest runs again if that fails.
  void save(VmId vm, DrivenGuest& guest, bool may_go_on, Reporter& reporter);
  // The source's side of a live switch, which the machine at the other end has asked for with `opening`.
  void send(VmId vm, DrivenGuest& guest, const wire::Opening& opening, Channel& channel);

  // arrival.cpp

  // Returns the term of the machine that a live switch could get the guest from, or nothing if no guest is known to be
  // elsewhere or the VM is reserved. Throws if that machine does not answer.
  std::optional<Term> find_source(VmId vm);
  // Waits a moment for news that the guest is elsewhere, as a machine that has just woken may. Returns whether it is.
  bool await_guest_elsewhere(VmId vm);
  // The target's side of a live switch from the primary of `term`, who keeps its guest for as long as `channel` is
  // open. Returns false, having done nothing, if there is no guest there after all.
  bool receive(VmId vm, const Term& term, Channel& channel, Reporter& reporter, bool wants_mirror = true);
  // Loads the saved memory of `checkpoint`, for the run that RunApi::begin_guest() has made over it.
  void restore(VmId vm, const CheckpointPtr& checkpoint, Reporter& reporter);

  // settling.cpp

  // Takes one step towards the phase `settled` or the run's end, and waits up to `timeout` for the other machine.
  // Throws why it cannot, and is then worth calling again later.
  void advance(VmId vm, const Run& run, Reporter& reporter, Duration timeout);
  // Ends a run whose guest is gone or is to go.
  void finish_run(VmId vm, const Run& run);

 private:
  // Waits for the next message on a channel. Returns false if none comes in time.
  bool await_message(Channel& channel, wire::ChannelMessage& message, Duration timeout);
  void await_target(Channel& channel, const std::function<bool(const wire::ChannelMessage&)>& is_it);
  void seal(VmId vm, DrivenGuest& guest);
  void set_phase(VmId vm, Phase phase);
  void end_saving(VmId vm, const Run& run, bool guest_exists);
  void end_leaving(VmId vm, const Run& run);
  void end_asking(VmId vm, const Run& run, bool guest_exists, Duration timeout);
  void resume_arrived(VmId vm, const Run& run, DrivenGuest& guest, Reporter& reporter);

  GuestDriver& driver_;
};

}  // namespace vmroam
