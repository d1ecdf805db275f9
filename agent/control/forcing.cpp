#include "agent/control/forcing.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

// A VM that is ours must start soon, even if a vault is silent.
constexpr Duration kNewsFromVaults = 3s;

void go_on_from_work_ahead(Call& call, VmId vm) {
  const Outcome error = attempt([&] { call.takeovers.go_on_from_work_ahead(vm, call); });
  // If it is in use, the command has its own answer to that.
  if (!error || error->failure() == Failure::in_use || call.flag("force")) return;
  if (error->failure() != Failure::unreachable) throw Error(*error);
  call.confirm(
      fmt::format("{} has newer work in a branch, and cannot go on from that now: {} To go on without it splits "
                  "its history in two.",
                  call.vms.name_of(vm), error->what()),
      Failure::unreachable);
}

void take_over_if_need_be(Call& call, VmId vm, const Task& work) {
  if (call.flag("force") && call.takeovers.is_needed_after_probe(vm, call)) {
    call.takeovers.take_over(vm, call);
    return work();
  }
  const Outcome error = attempt(work);
  if (!error) return;
  if (error->failure() != Failure::unreachable || !call.takeovers.is_needed(vm)) throw Error(*error);
  if (!call.flag("force")) {
    const std::string plan = call.takeovers.describe(vm);
    if (plan.empty())
      fail(Failure::unreachable,
           "{} No checkpoint is complete in reach; 'vmctl export {} FILE --salvage' saves what survives.",
           error->what(), call.vms.name_of(vm));
    const std::string text = fmt::format("{} {}", error->what(), plan);
    if (!call.offer(text + " You can take it over now."))
      fail(Failure::unreachable, "{} To do that, add --force.", text);
  }
  call.takeovers.take_over(vm, call);
  work();
}

}  // namespace

void with_takeover(Call& call, VmId vm, const Task& work) {
  call.vaults.hear(call, kNewsFromVaults);
  const VmRecord before = call.vms.record_of(vm);
  go_on_from_work_ahead(call, vm);
  take_over_if_need_be(call, vm, work);
  call.takeovers.warn_of_unheard_takeover(before, call);
  call.history.announce_new_branches(vm, call);
  const CheckpointPtr current = call.store.current(vm);
  if (const uint64_t bytes = current ? bytes_in(used_by(current->map, pieces_in(call.store.damaged()))) : 0;
      bytes != 0) {
    call.notice(fmt::format("{} of {} is damaged here, so a read of that waits or fails. 'vmctl status' says more.",
                            format_size(bytes), call.vms.name_of(vm)));
  }
}

}  // namespace vmroam
