#include "agent/guests/arrival.hpp"

#include "agent/guests/fetching.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/guests/loader.hpp"
#include "agent/memory/page_flow.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr Duration kSourcePatience = 10min;

// Makes all that the guest needs but its memory.
Loader prepare(Host& host, VmId vm, const std::string& guest_xml, const CheckpointPtr& checkpoint, Audience& audience) {
  if (const std::optional<Guest> forgotten = host.hypervisor.find(vm)) forgotten->pull_plug();
  const Domain domain = host.domain_for(vm, host.run_of(vm).value().group, guest_xml, {});
  for (const std::string& text : domain.notices) audience.notice(text);
  Firmware(host, vm).prepare(checkpoint, domain.firmware);
  // A QEMU that waits for a block gives up when it loses its disk.
  return {host.hypervisor, fmt::format("{}/memory-{:016x}", host.paths.run, number(vm)), domain.xml,
          [&host, vm] { host.loop.call([&] { host.core.runs.cut_off(vm); }); }};
}

void warn_of_other_vendor(Host& host, MachineId source, Audience& audience) {
  const std::optional<HostCpu> ours = host.abilities().profile.kvm_cpu;
  const std::string name = host.name_of(source);
  for (const FleetHost& other : host.others()) {
    if (other.name == name && ours && other.profile.kvm_cpu && other.profile.kvm_cpu->vendor != ours->vendor)
      audience.notice(other_vendor_warning({name}));
  }
}

std::optional<wire::GuestState> open_switch(Host& host, VmId vm, const Passage& passage, Channel& channel,
                                            Audience& audience) {
  wire::Talk talk;
  talk.mutable_opening()->set_vm(number(vm));
  talk.mutable_opening()->set_switch_id(passage.switch_id);
  encode(passage.from, talk.mutable_opening()->mutable_term());
  channel.send(talk);
  const Instant deadline = host.loop.now() + kSourcePatience;
  while (!channel.receive(talk, 100ms)) {
    if (host.loop.now() > deadline) fail(Failure::unreachable, "{} has gone quiet.", host.name_of(passage.peer));
    audience.progress("asking for the guest", 0, 0);
  }
  return talk.has_guest() ? std::optional(talk.guest()) : std::nullopt;
}

void take_pages(Host& host, Channel& channel, Loader& loader, Audience& audience) {
  wire::Talk talk;
  talk.set_go(true);
  channel.send(talk);
  PageReceiver receiver(channel, host.shelf(), [&](const MemoryBatch& batch) { loader.feed(batch); });
  wire::Progress progress;
  for (talk.Clear(); !talk.has_end();
       audience.progress("moving memory", progress.done_bytes(), progress.total_bytes())) {
    if (!channel.receive(talk, 100ms) || receiver.handle(talk)) continue;
    if (talk.has_progress()) progress = talk.progress();
    if (talk.has_notice()) audience.notice(talk.notice());
  }
  host.pages.save_position();
  if (!receiver.is_idle()) fail("the guest's memory ended too early.");
}

}  // namespace

bool receive_guest(Host& host, VmId vm, const Term& term, Channel& channel, Audience& audience) {
  Core& core = host.core;
  Passage passage{Phase::arriving, false, term.primary, host.loop.random() | 1, term.rank};
  const Instant probed = host.loop.now();
  host.loop.call([&] { core.mesh.routes().probe(); });
  const std::optional<wire::GuestState> guest = open_switch(host, vm, passage, channel, audience);
  if (!guest) return false;
  passage.was_running = guest->running();
  await_map(host, vm, decode(guest->checkpoint()));

  Outcome obstacle;
  const auto in_reach = [&] {
    return !(obstacle = core.replication.out_of_reach(vm, core.replication.at(vm).replica.latest(), probed));
  };
  if (!host.loop.wait_until(in_reach, host.loop.now() + kReachPatience)) throw Error(*obstacle);
  const CheckpointPtr checkpoint = host.loop.call([&] {
    core.runs.vacate(vm);
    CheckpointPtr latest = core.replication.at(vm).replica.latest().checkpoint();
    core.runs.begin_arrival(vm, passage, latest);
    return latest;
  });

  // Pages that are on our disk need not cross. On a fast link, finding them would take longer than that.
  const bool far =
      host.loop.call([&] { return core.replication.services().links.kind(term.primary) != LinkKind::lan; });
  for (const Instant until = host.loop.now() + 2s; far && core.hashes.is_behind() && host.loop.now() < until;)
    core.hashes.catch_up(32 * kMiB);

  if (!is_emulated(guest->domain())) warn_of_other_vendor(host, term.primary, audience);
  Loader loader = prepare(host, vm, guest->domain(), checkpoint, audience);
  loader.start(audience);
  take_pages(host, channel, loader, audience);
  loader.finish();
  host.loop.call([&] { core.runs.set_phase(vm, Phase::asking); });
  return true;
}

void restore_guest(Host& host, VmId vm, const CheckpointPtr& checkpoint, Audience& audience) {
  const View view{vm, checkpoint};
  MemoryLoader memory(checkpoint->layout(), [&](SectorRange range) { return read_fetching(host, view, range); });
  if (!is_emulated(memory.guest().domain)) warn_of_other_vendor(host, checkpoint->id.writer.machine, audience);
  Loader loader = prepare(host, vm, memory.guest().domain, checkpoint, audience);
  loader.start(audience);
  uint64_t total = 0;
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::memory) continue;
    fetch_all(host, view, volume.range(), audience);
    total += volume.size_bytes;
  }
  uint64_t done = 0;
  while (const std::optional<MemoryBatch> batch = memory.next()) {
    loader.feed(*batch);
    audience.progress("restoring memory", done += batch->pages.size(), total);
  }
  loader.finish();
  host.loop.call([&] {
    const Replica& replica = host.core.replication.at(vm).replica;
    const VmRecord* record = host.core.catalog.vm(vm);
    if (record == nullptr || record->term.primary != host.core.catalog.self() || !replica.is_current() ||
        replica.latest().checkpoint()->id != checkpoint->id)
      fail("the VM has changed meanwhile. Try again.");
    host.core.runs.set_passage(vm, {Phase::arriving, memory.guest().running, MachineId::none, 0, {}});
    host.core.runs.take_up(vm, Phase::arrived);
  });
}

}  // namespace vmroam
