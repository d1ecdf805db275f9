// What the user of a GuestScenario does, through the same calls as vmctl's commands, and what must come of it.
#include "agent/api/block_api.hpp"
#include "agent/api/disk_api.hpp"
#include "agent/api/machine_api.hpp"
#include "agent/api/readable_point.hpp"
#include "agent/api/takeover_api.hpp"
#include "tests/simulation/guest_scenario.hpp"

namespace vmroam::testing {

std::shared_ptr<std::optional<Outcome>> GuestScenario::begin(ModelHost& host, const Command& command) {
  if (!host.machine.is_up() || host.machine->replication.find(kDesk) == nullptr) return nullptr;
  return host.run([this, command](const CoreApi& api) { ++tally_[command(api)]; });
}

void GuestScenario::perform(ModelHost& host, const Command& command) {
  const std::shared_ptr<std::optional<Outcome>> outcome = begin(host, command);
  if (!outcome || !advance(5min, [&] { return outcome->has_value(); }))
    fail("a command on {} never ended{}", host.machine.address(), fleet_.describe());
  if (**outcome) fail("with no fault, {} says: {}{}", host.machine.address(), (**outcome)->what(), fleet_.describe());
}

void GuestScenario::resume(ModelHost& host) { begin(host, std::bind_front(&ModelHost::resume, &host)); }

void GuestScenario::suspend() {
  if (ModelHost* host = host_of_guest()) begin(*host, std::bind_front(&ModelHost::suspend, host));
}

void GuestScenario::pause() {
  ModelHost* host = host_of_guest();
  if (host == nullptr || host->is_busy() || phase_on(*host) != Phase::settled) return;
  host->hypervisor.guest->state = ModelGuest::State::paused;
  truth_.is_paused_by_user = true;
}

// As with `vmctl attach --yes`. No memory that was saved before may be restored afterwards.
void GuestScenario::write_without_guest(ModelHost& host) {
  begin(host, [this, &host](const CoreApi& api) {
    const DiskApi disks(api);
    ++truth_.attachments_begun;
    std::string group;
    const Outcome refusal = attempt([&] { group = disks.attach(kDesk, true); });
    --truth_.attachments_begun;
    truth_.may_be_lost |= !refusal || refusal->failure() != Failure::in_use;
    if (refusal) throw Error(*refusal);
    const SectorRange range{0, kDeskSectors / 2};
    SimulatedLoop::of_this_thread().call([&] {
      if (const std::shared_ptr<nbd::Disk> disk = host.machine->exports.find(export_name(group, "vda")))
        disk->write(range, truth_.writes.begin_write(range, false));
    });
    disks.detach(kDesk);
    return "writes without the guest";
  });
}

// Promise 11: a command that reads the VM gets all that was written before it began, or says that it may not.
void GuestScenario::read_newest(ModelHost& host) {
  begin(host, [this, &host](const CoreApi& api) {
    const uint32_t written = truth_.last_stamp;
    const uint64_t power_cuts = tally_["power cuts under a guest"];
    LogReporter reporter;
    const ReadablePoint point(api, kDesk, "", reporter);
    const SectorRange all{0, kDeskSectors};
    const uint32_t found =
        std::ranges::max(DiskModel::stamps_in(BlockApi(api).read({kDesk, point.checkpoint()}, all), all));
    if (found < written && point.caveat().empty() && power_cuts == tally_["power cuts under a guest"])
      truth_.broken_promises.push_back(fmt::format("{} reads an old disk as the newest", host.machine.address()));
    return "reads of the newest";
  });
}

// Promise 8: with no help, every move ends, and leaves one guest at most, which runs as it did.
void GuestScenario::check_calm() {
  const auto is_calm = [](const ModelHost& host) {
    return host.machine.loop().thread_count() == 1 && !host.is_busy() &&
           (host.hypervisor.guest ? phase_on(host) == Phase::settled
                                  : !phase_on(host) || host.machine->runs.find(kDesk)->kind == RunKind::attached);
  };
  if (!advance(15min, [&] { return std::ranges::all_of(hosts_, is_calm); }))
    fail("a move never ended{}", fleet_.describe());
  if (std::ranges::count_if(hosts_, [](const ModelHost& host) { return !!host.hypervisor.guest; }) > 1)
    fail("two machines have the guest{}", fleet_.describe());
  const ModelHost* host = host_of_guest();
  if (host == nullptr) return;
  const ModelGuest& guest = *host->hypervisor.guest;
  if (!guest.has_links || (guest.state != ModelGuest::State::running && !truth_.is_paused_by_user))
    fail("the guest on {} is left {}", host->machine.address(), guest.has_links ? "paused" : "without its network");
}

// The guest visits every machine. The last suspends it and goes down, and the first goes on from there.
void GuestScenario::check_evening() {
  for (ModelHost& host : hosts_) {
    advance(5s);
    perform(host, std::bind_front(&ModelHost::resume, &host));
  }
  advance(3s);
  ModelHost& last = hosts_.back();
  perform(last, [&](const CoreApi& api) {
    last.suspend(api);
    LogReporter reporter;
    MachineApi(api).deliver_all(reporter);
    MachineApi(api).park_all(fleet_.world.now() + 30s);
    return "evenings";
  });
  last.machine.crash(true);
  advance(5s);
  perform(hosts_.front(), [&](const CoreApi& api) {
    if (TakeoverApi(api).is_needed(kDesk)) fail("a takeover is needed after the last machine went down in good order");
    return hosts_.front().resume(api);
  });
}

// Promise 11: when the guest's machine is gone, another says that newer work may exist, and can go on without that.
void GuestScenario::check_takeover() {
  start_all();
  advance(5s);
  crash(hosts_.front(), true);
  advance(20s);
  perform(hosts_.back(), [&](const CoreApi& api) {
    const TakeoverApi takeover(api);
    LogReporter reporter;
    if (!takeover.is_needed_after_probe(kDesk, reporter)) fail("no takeover is needed, and the primary is off");
    if (const std::string plan = takeover.describe(kDesk); plan.find("may have newer work") == std::string::npos)
      fail("a takeover keeps quiet about the primary's work: {}", plan);
    takeover.take_over(kDesk, reporter);
    return "takeovers of a guest";
  });
}

}  // namespace vmroam::testing
