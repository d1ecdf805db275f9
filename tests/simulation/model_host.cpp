#include "tests/simulation/model_host.hpp"

#include "agent/api/block_api.hpp"
#include "agent/api/fleet_api.hpp"
#include "agent/api/machine_api.hpp"
#include "agent/api/run_api.hpp"
#include "agent/transitions/transitions.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam::testing {

ModelHost::ModelHost(Machine& machine_in, GuestTruth& truth, Random& random)
    : machine(machine_in), hypervisor(machine, truth, random), truth_(truth) {
  serve();
}

void ModelHost::serve() {
  machine->channels.accepted.connect([this](const std::shared_ptr<Channel>& channel) {
    run([this, channel](const CoreApi& api) {
      if (const Outcome error = attempt([&] { send(api, *channel); })) channel->send_failure(*error);
    });
  });
  run([this](const CoreApi& api) { watch(api); });
}

std::shared_ptr<std::optional<Outcome>> ModelHost::run(const std::function<void(const CoreApi&)>& command) {
  auto outcome = std::make_shared<std::optional<Outcome>>();
  machine.loop().spawn([this, command, outcome, api = CoreApi(machine.loop(), *machine.operator->())] {
    outcome->emplace(attempt([&] { command(api); }));
    if (**outcome) log::debug("on {} a command failed: {}", machine.address(), (**outcome)->what());
  });
  return outcome;
}

void ModelHost::with_lock(const CoreApi& api, const Task& work) {
  SimulatedLoop& loop = SimulatedLoop::of_this_thread();
  for (const Instant deadline = loop.now() + 30s; std::exchange(is_locked_, true);) {
    if (!loop.wait_until([&] { return !is_locked_; }, deadline)) fail(Failure::in_use, "the guest is busy");
  }
  const Outcome error = attempt(work);
  if (error) attempt([&] { settle(api); });
  is_locked_ = false;
  loop.post([] {});  // so that those who wait look again
  if (error) throw Error(*error);
}

std::unique_ptr<DrivenGuest> ModelHost::settle(const CoreApi& api, Duration timeout) {
  for (std::optional<Run> run; (run = RunApi(api).run_of(kDesk)) && run->kind == RunKind::guest;) {
    if (run->transition.phase == Phase::settled) {
      if (std::unique_ptr<DrivenGuest> guest = hypervisor.find(kDesk, *run)) return guest;
    }
    Transitions(api, hypervisor).advance(kDesk, *run, reporter_, timeout);
  }
  return nullptr;
}

void ModelHost::watch(const CoreApi& api) {
  const auto needs_a_look = [&] {
    const Run* run = machine->runs.find(kDesk);
    return run != nullptr && run->kind == RunKind::guest && !is_locked_ &&
           (run->transition.phase != Phase::settled || !hypervisor.guest);
  };
  while (SimulatedLoop::of_this_thread().wait_until(needs_a_look, kNever)) {
    attempt([&] { with_lock(api, [&] { settle(api); }); });
    MachineApi(api).pause(500ms);
  }
}

bool ModelHost::move_here(const CoreApi& api) {
  Transitions transitions(api, hypervisor);
  const std::optional<Term> term = transitions.find_source(kDesk);
  if (!term) return false;
  const std::shared_ptr<Channel> channel =
      FleetApi(api).open_channel(term->primary, BulkMessages::TrafficClass::foreground);
  try {
    if (!transitions.receive(kDesk, *term, *channel, reporter_)) return false;
  } catch (const Error& error) {
    channel->send_failure(error);
    throw;
  }
  if (!settle(api, kReachTimeout)) fail("the guest has ended");
  wire::ChannelMessage message;
  message.set_end(true);
  channel->send(message);
  return true;
}

void ModelHost::send(const CoreApi& api, Channel& channel) {
  wire::ChannelMessage message;
  SimulatedLoop::of_this_thread().wait_until([&] { return channel.receive(message, 0s); }, kNever);
  with_lock(api, [&] {
    if (const std::unique_ptr<DrivenGuest> guest = settle(api)) {
      const wire::Opening& opening = message.opening();
      Transitions(api, hypervisor).send(kDesk, *guest, opening, channel);
      settle(api);
    } else {
      message.set_end(true);
      channel.send(message);
    }
  });
}

const char* ModelHost::resume(const CoreApi& api) {
  const char* result = "live switches";
  with_lock(api, [&] {
    if (const std::unique_ptr<DrivenGuest> guest = settle(api, kReachTimeout)) {
      result = "resumes in place";
      // Nothing can come between the two.
      if (hypervisor.guest && std::exchange(truth_.is_paused_by_user, false)) hypervisor.guest->resume();
    } else if (!move_here(api)) {
      const RunApi runs(api);
      const auto [checkpoint, restores] = runs.begin_guest(kDesk, true, [](const Layout&) {});
      result = restores ? "restores of memory" : "boots";
      restores ? Transitions(api, hypervisor).restore(kDesk, checkpoint, reporter_)
               : hypervisor.boot(runs.run_of(kDesk).value().group);
      if (!settle(api)) fail("the guest has ended");
    }
  });
  return result;
}

const char* ModelHost::suspend(const CoreApi& api) {
  with_lock(api, [&] {
    const std::unique_ptr<DrivenGuest> guest = settle(api);
    if (!guest) fail("there is nothing to suspend");
    Transitions(api, hypervisor).save(kDesk, *guest, true, reporter_);
    settle(api);
    BlockApi(api).checkpoint(kDesk);
  });
  return "suspends";
}

}  // namespace vmroam::testing
