#include "agent/guests/arrival.hpp"

#include "agent/api/block_api.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/guests/loader.hpp"
#include "agent/memory/page_flow.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr Duration kSourceTimeout = 10min;

// Makes all that the guest needs but its memory.
Loader prepare(Host& host, VmId vm, const std::string& guest_xml, const CheckpointPtr& checkpoint, Reporter& reporter) {
  if (const std::optional<Guest> forgotten = host.hypervisor.find(vm)) forgotten->pull_plug();
  const Domain domain = host.domain_for(vm, host.run_of(vm).value().group, guest_xml, {});
  for (const std::string& text : domain.notices) reporter.notice(text);
  Firmware(host, vm).prepare(checkpoint, domain.firmware);
  // A QEMU that waits for a block gives up when it loses its disk.
  return {host.hypervisor, fmt::format("{}/memory-{:016x}", host.paths.run, number(vm)), domain.xml,
          [&host, vm] { host.loop.call([&] { host.core.runs.cut_off(vm); }); }};
}

void warn_of_other_vendor(Host& host, MachineId source, Reporter& reporter) {
  const std::optional<HostCpu> ours = host.abilities().profile.kvm_cpu;
  const std::string name = host.name_of(source);
  for (const FleetHost& other : host.others()) {
    if (other.name == name && ours && other.profile.kvm_cpu && other.profile.kvm_cpu->vendor != ours->vendor)
      reporter.notice(other_vendor_warning({name}));
  }
}

std::optional<wire::GuestState> open_switch(Host& host, VmId vm, const Transition& transition, Channel& channel,
                                            Reporter& reporter) {
  wire::ChannelMessage message;
  message.mutable_opening()->set_vm(number(vm));
  message.mutable_opening()->set_switch_id(transition.switch_id);
  encode(transition.from, message.mutable_opening()->mutable_term());
  channel.send(message);
  const Instant deadline = host.loop.now() + kSourceTimeout;
  while (!channel.receive(message, 100ms)) {
    if (host.loop.now() > deadline) fail(Failure::unreachable, "{} has gone quiet.", host.name_of(transition.peer));
    reporter.progress("asking for the guest", 0, 0);
  }
  return message.has_guest() ? std::optional(message.guest()) : std::nullopt;
}

void take_pages(Host& host, Channel& channel, Loader& loader, Reporter& reporter) {
  wire::ChannelMessage message;
  message.set_go(true);
  channel.send(message);
  PageReceiver receiver(channel, host.known_pages(), [&](const MemoryBatch& batch) { loader.feed(batch); });
  wire::Progress progress;
  for (message.Clear(); !message.has_end();
       reporter.progress("moving memory", progress.done_bytes(), progress.total_bytes())) {
    if (!channel.receive(message, 100ms) || receiver.handle(message)) continue;
    if (message.has_progress()) progress = message.progress();
    if (message.has_notice()) reporter.notice(message.notice());
  }
  host.pages.save_position();
  if (!receiver.is_idle()) fail("the guest's memory ended too early.");
}

}  // namespace

bool receive_guest(Host& host, VmId vm, const Term& term, Channel& channel, Reporter& reporter) {
  Core& core = host.core;
  Transition transition{Phase::arriving, false, term.primary, host.loop.random() | 1, term.rank};
  const Instant probed = host.loop.now();
  host.loop.call([&] { core.mesh.routes().probe(); });
  const std::optional<wire::GuestState> guest = open_switch(host, vm, transition, channel, reporter);
  if (!guest) return false;
  transition.was_running = guest->running();
  await_map(host, vm, decode(guest->checkpoint()));

  Outcome obstacle;
  const auto in_reach = [&] {
    return !(obstacle = core.replication.out_of_reach(vm, core.replication.at(vm).replica.latest(), probed));
  };
  if (!host.loop.wait_until(in_reach, host.loop.now() + kReachTimeout)) throw Error(*obstacle);
  const CheckpointPtr checkpoint = host.loop.call([&] {
    core.runs.vacate(vm);
    CheckpointPtr latest = core.replication.at(vm).replica.latest().checkpoint();
    core.runs.begin_arrival(vm, transition, latest);
    return latest;
  });

  // Pages that are on our disk need not cross. On a fast link, finding them would take longer than that.
  const bool far = host.loop.call([&] { return core.links.kind(term.primary) != LinkKind::lan; });
  for (const Instant until = host.loop.now() + 2s; far && core.hashes.is_behind() && host.loop.now() < until;)
    core.hashes.catch_up(32 * kMiB);

  if (!is_emulated(guest->domain())) warn_of_other_vendor(host, term.primary, reporter);
  Loader loader = prepare(host, vm, guest->domain(), checkpoint, reporter);
  loader.start(reporter);
  take_pages(host, channel, loader, reporter);
  loader.finish();
  host.loop.call([&] { core.runs.set_phase(vm, Phase::asking); });
  return true;
}

void restore_guest(Host& host, VmId vm, const CheckpointPtr& checkpoint, Reporter& reporter) {
  const View view{vm, checkpoint};
  MemoryLoader memory(checkpoint->layout(), [&](SectorRange range) { return read_fetching(host, view, range); });
  if (!is_emulated(memory.guest().domain)) warn_of_other_vendor(host, checkpoint->id.writer.machine, reporter);
  Loader loader = prepare(host, vm, memory.guest().domain, checkpoint, reporter);
  loader.start(reporter);
  uint64_t total = 0;
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::memory) continue;
    fetch_all(host, view, volume.range(), reporter);
    total += volume.size_bytes;
  }
  uint64_t done = 0;
  while (const std::optional<MemoryBatch> batch = memory.next()) {
    loader.feed(*batch);
    reporter.progress("restoring memory", done += batch->pages.size(), total);
  }
  loader.finish();
  host.loop.call([&] {
    const Replica& replica = host.core.replication.at(vm).replica;
    const VmRecord* record = host.core.catalog.vm(vm);
    if (record == nullptr || record->term.primary != host.core.catalog.self() || !replica.is_current() ||
        replica.latest().checkpoint()->id != checkpoint->id)
      fail("the VM has changed meanwhile. Try again.");
    host.core.runs.set_transition(vm, {Phase::arriving, memory.guest().running, MachineId::none, 0, {}});
    host.core.runs.take_up(vm, Phase::arrived);
  });
}

}  // namespace vmroam
