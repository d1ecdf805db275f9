#include "agent/api/machine_api.hpp"

#include "agent/api/block_api.hpp"
#include "agent/api/status_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"

namespace vmroam {
namespace {

constexpr Duration kLongestDelivery = 1min;

}  // namespace

Config MachineApi::config() const {
  return loop_.call([&] { return core_.config; });
}

void MachineApi::set_config(const Config& config) const {
  loop_.call([&] {
    core_.config = config;
    core_.eviction.follow_config();
    core_.scrub.follow_config();
    for (const VmRecord* record : core_.catalog.vms()) core_.replication.at(record->id).history.follow_config();
  });
}

void MachineApi::become_cache() const {
  complete([&](const auto& done) { core_.eviction.become_cache(done); });
}

HostProfile MachineApi::publish_host(HostProfile profile, bool keep_kvm_cpu) const {
  loop_.call([&] {
    core_.catalog.publish_self([&](Member& self) {
      if (keep_kvm_cpu && self.host) profile.kvm_cpu = self.host->kvm_cpu;
      self.host = profile;
    });
  });
  return profile;
}

void MachineApi::set_state(const MachineState& state) const {
  loop_.post([&links = core_.links, state] { links.set(state); });
}

MachineApi::Health MachineApi::health() const {
  return loop_.call([&] {
    const Routes& routes = core_.mesh.routes();
    return Health{core_.links.machine_state(), routes.duplicate_key_trouble(), routes.listening_trouble()};
  });
}

Findings MachineApi::check_metadata() const {
  const auto findings = std::make_shared<Findings>();
  complete([&](const auto& done) {
    core_.upkeep.check_index([findings, done](const Outcome& error, const Findings& found) {
      *findings = found;
      done(error);
    });
  });
  loop_.call([&] {
    core_.database.check();
    findings->merge(core_.database.take_findings());
  });
  return *findings;
}

void MachineApi::pause(Duration span) const {
  loop_.wait_until([] { return false; }, loop_.now() + span);
}

void MachineApi::require_unused(const char* or_else) const {
  loop_.call([&] {
    for (const VmRecord* record : core_.catalog.vms()) {
      if (!core_.runs.is_in_use(record->id) && !core_.views.is_in_use(record->id)) continue;
      fail(Failure::in_use, "{0} is in use on this machine. Stop it with 'vmctl stop {0}', close its clients{1}.",
           core_.catalog.name_of(record->id), or_else);
    }
  });
}

void MachineApi::deliver_all(Reporter& reporter) const {
  for (const VmId vm : sibling<VmApi>().ids()) attempt([&] { sibling<BlockApi>().checkpoint(vm); });
  const Deliveries& deliveries = core_.deliveries;
  std::vector<Delivery> due = loop_.call([&] { return deliveries.due(); });
  const auto all_over = [&] {
    std::erase_if(due, [&](const Delivery& delivery) { return deliveries.is_over(delivery); });
    return due.empty();
  };
  uint64_t total = 0;
  Instant last_needed = loop_.now();
  for (const Instant deadline = loop_.now() + kLongestDelivery; !loop_.call(all_over);
       wait(reporter, 250ms, all_over)) {
    uint64_t left = 0;
    for (const Delivery& delivery : due) {
      loop_.call([&] { deliveries.request(delivery); });
      left += bytes_to_deliver(sibling<StatusApi>().locate(delivery.vm), delivery.peer);
    }
    total = std::max(total, left);
    reporter.progress("sending the last changes", total - left, total);
    // With no blocks left to give, a map and a report are all that can still come.
    if (left != 0) last_needed = loop_.now();
    if (loop_.now() > std::min(deadline, last_needed + 3s)) return;
  }
}

void MachineApi::prepare_to_leave() const {
  loop_.call([&] { core_.handover.prepare_to_leave(); });
}

void MachineApi::begin_final_sync() const {
  loop_.call([&] { core_.final_sync.send(); });
}

void MachineApi::end_final_sync(Instant deadline) const {
  loop_.wait_until([&] { return core_.final_sync.is_done(); }, deadline);
  loop_.call([&] { core_.final_sync.end(); });
}

void MachineApi::park_all(Instant deadline) const {
  loop_.await<bool>(deadline, [&](const auto& done) { core_.handover.park_all([done] { done(true); }); });
}

void MachineApi::spread_records(Instant deadline) const {
  loop_.call([&] { core_.gossip.send_now(); });
  loop_.wait_until([&] { return core_.gossip.is_acknowledged() && !core_.vaults.have_news(); }, deadline);
}

void MachineApi::wake() const {
  loop_.call([&] {
    core_.handover.stay();
    core_.last_heard.note_sleep();
    core_.mesh.routes().probe();
    core_.vaults.refresh();
  });
}

}  // namespace vmroam
