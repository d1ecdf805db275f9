// The part of Transitions that takes a guest's memory out.
#include "agent/api/block_api.hpp"
#include "agent/api/run_api.hpp"
#include "agent/core.hpp"
#include "agent/memory/saved_memory.hpp"
#include "agent/transitions/transitions.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

// For the target to fetch the map and start its QEMU, and later to load the devices and ask for the disk.
constexpr Duration kTargetTimeout = 3min;

}  // namespace

bool Transitions::await_message(Channel& channel, wire::ChannelMessage& message, Duration timeout) {
  return loop_.wait_until([&] { return channel.receive(message, 0s); }, loop_.now() + timeout);
}

void Transitions::await_target(Channel& channel, const std::function<bool(const wire::ChannelMessage&)>& is_it) {
  const Instant deadline = loop_.now() + kTargetTimeout;
  for (wire::ChannelMessage message; !(await_message(channel, message, 1s) && is_it(message));) {
    if (loop_.now() > deadline) fail(Failure::unreachable, "the other machine has gone quiet.");
  }
}

// From here on the disk must stay as the memory knows it, even if somebody presses "resume" in virt-manager.
void Transitions::seal(VmId vm, DrivenGuest& guest) {
  sibling<RunApi>().cut_off(vm);
  guest.require_unchanged();
  driver_.store_firmware(vm);
}

void Transitions::save(VmId vm, DrivenGuest& guest, bool may_go_on, Reporter& reporter) {
  const bool running = guest.prepare_to_leave();
  loop_.call([&] { core_.runs.set_transition(vm, {Phase::saving, running && may_go_on, MachineId::none, 0, {}}); });
  MemorySaver saver(core_.store, vm);
  guest.save_memory([&](const MemoryBatch& batch) { saver.add(batch); }, reporter);
  seal(vm, guest);
  saver.finish({guest.domain_to_save(), running});
}

void Transitions::send(VmId vm, DrivenGuest& guest, const wire::Opening& opening, Channel& channel) {
  const auto publish_checkpoint = [&] {
    const Mark mark = sibling<BlockApi>().checkpoint(vm);
    loop_.call([&] { core_.gossip.send_now(); });
    return mark;
  };
  const bool running = guest.prepare_to_leave();
  driver_.store_firmware(vm);
  const bool is_near = loop_.call([&] {
    core_.phases.begin_leaving(vm,
                               {Phase::leaving, running, channel.peer(), opening.switch_id(), decode(opening.term())});
    return core_.links.kind(channel.peer()) == LinkKind::lan;
  });

  wire::ChannelMessage message;
  message.mutable_guest()->set_domain(guest.domain_to_send());
  message.mutable_guest()->set_running(running);
  if (opening.wants_mirror()) guest.offer_mirror(*message.mutable_guest());
  encode(publish_checkpoint(), message.mutable_guest()->mutable_checkpoint());
  channel.send(message);

  guest.send_memory(channel, is_near, [&] { await_target(channel, &wire::ChannelMessage::has_go); });
  seal(vm, guest);
  message.set_end(true);
  channel.send(message);
  // The handover has less to do if the last checkpoint is made while the target loads.
  publish_checkpoint();
  await_target(channel, &wire::ChannelMessage::has_end);
}

}  // namespace vmroam
