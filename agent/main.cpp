// vmroam-agent: puts the parts together, and runs the loop.
#include <filesystem>

#include "agent/control/repair_report.hpp"
#include "agent/control/server.hpp"
#include "agent/core.hpp"
#include "agent/guests/peer_requests.hpp"
#include "agent/guests/vault_warmer.hpp"
#include "agent/laptop/laptop.hpp"
#include "agent/links/tunnels.hpp"
#include "agent/nbd/connection.hpp"
#include "agent/vault_links/real_host.hpp"
#include "common/fleet/advertiser.hpp"
#include "common/link/zmq_transport.hpp"
#include "common/log.hpp"
#include "common/os/daemon.hpp"
#include "common/os/unix_socket.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxNbdConnections = nbd::Exports::kMaxClients + 64;  // with those that are yet to be told so
constexpr Duration kShutdownTimeout = 2s;

// Parks what can be parked, waits until the others know, and stops the loop.
class Shutdown {
 public:
  Shutdown(EventLoop& loop, Core& core) : loop_(loop), core_(core), timer_(loop, [this] { check(); }) {}

  void begin() {
    if (std::exchange(begun_, true)) return;
    core_.handover.park_all([this] {
      core_.gossip.send_now();
      deadline_ = loop_.now() + kShutdownTimeout;
      check();
    });
  }

 private:
  void check() {
    const bool is_known = core_.gossip.is_acknowledged() && !core_.vaults.have_news();
    if (!is_known && loop_.now() < deadline_) return timer_.after(5ms);
    core_.mesh.routes().leave();
    loop_.stop();
  }

  EventLoop& loop_;
  Core& core_;
  bool begun_ = false;
  Instant deadline_;
  Timer timer_;
};

Paths take_lock(Daemon& daemon) {
  Paths paths = Paths::from_environment();
  if (!Identity::exists(paths.agent_identity())) {
    if (const std::optional<std::string> absence = paths.absence_of_data()) fail("{} {}", *absence, kMountRemedy);
    fail("this machine is in no fleet. Run 'vmctl init' or 'vmctl join TOKEN'.");
  }
  paths.make_directories();
  daemon.lock(paths.agent_lock());
  return paths;
}

std::string repair(Daemon& daemon) { return repair_and_report(take_lock(daemon)); }

void serve(Daemon& daemon) {
  const Paths paths = take_lock(daemon);
  const Config config = Config::load(paths.config_file());
  for (const std::string& warning : config.warnings) log::warning("{}", warning);
  const Identity identity = Identity::load(paths.agent_identity());
  attempt([&] { std::filesystem::remove_all(paths.unpacked()); });  // of imports that were cut short
  attempt([&] { real_file_system().open(paths.used_mark(), FileSystem::IfMissing::create); });

  EventLoop loop;
  const auto transport =
      make_zmq_transport(loop, identity.keys(), {config.listen.text(), Tunnels::socket_in(paths.run)});
  RealVaultHost vault_host;
  Core core(loop, real_file_system(), *transport, paths.data, identity, config, {}, &vault_host,
            [&] { daemon.restart("vmroam-agent"); });
  core.scrub.pass_began.connect([&] { Identity::load(paths.agent_identity()); });
  const Advertiser advertiser(loop, core.catalog, config.listen, config.advertise);
  const Tunnels tunnels(loop, core.catalog, core.mesh, paths.run);
  Shutdown shutdown(loop, core);
  daemon.on_termination(loop, [&] { shutdown.begin(); });

  const CoreApi api(loop, core);
  Hypervisor hypervisor(config.libvirt_uri, paths.control_socket());
  QemuAccess access(paths, core.catalog.self(),
                    [&](int fd) { nbd::serve_connection(fd, core.exports, nbd::Listing::hidden); });
  PageStores pages(core.store, core.hashes, real_file_system(), paths.data + "/memory", config.memory_cache_bytes);
  VmLocks locks;
  Host host(api, core.store, core.exports, hypervisor, access, paths);
  const Firmware firmware(api, core.store, access);
  LibvirtDriver driver(api, core.store, hypervisor, host, firmware, pages, paths);
  RestoreTrial restore_trial(host, hypervisor, paths, core.catalog.self());
  ListedDomains listed_domains(api, core.store, hypervisor, host, firmware, locks, pages.known().cache, paths);
  {
    Warmer warmer(api, host, locks, pages);
    const VaultWarmer vault_warmer(api, host);
    Guests guests(api, core.store, hypervisor, host, firmware, locks, driver, restore_trial, listed_domains);
    // QEMU's leaving is the first sign that a guest has shut itself down.
    core.exports.client_left.connect([&] { guests.look_again(); });
    core.catalog.changed.connect([&](const RecordKey& key, MachineId) {
      if (key.kind == RecordKey::Kind::vm) guests.look_again();
    });
    const PeerRequests peer_requests(loop, core.mesh, core.channels, core.handover, api, guests, restore_trial, warmer);
    Laptop laptop(api, guests, hypervisor, access);
    const CommandParts parts{api,   paths,         core.store,     pages.mirrors(), hypervisor, host,
                             locks, restore_trial, listed_domains, warmer,          guests};
    // Other threads wait for the loop, so it must end, and release them, before anything waits for those.
    std::optional<UnixServer> disks;
    std::optional<UnixServer> control;
    const Outcome error = attempt([&] {
      disks.emplace(paths.nbd_socket(), kMaxNbdConnections, [&](int fd) { nbd::serve_connection(fd, core.exports); });
      control.emplace(
          paths.control_socket(), kMaxControlConnections, [&](int fd) { serve_control(fd, parts); },
          too_many_commands());
      log::info("{} is up", identity.self.name);
      daemon.ready(loop);
    });
    if (error) loop.stop();
    loop.run();
    vault_host.stop();
    core.channels.break_all();
    access.close();
    if (error) throw Error(*error);
  }
  core.catalog.save_reports();
  core.last_heard.save();
  core.upkeep.finish();
}

}  // namespace
}  // namespace vmroam

int main(int argc, char** argv) {
  return vmroam::Daemon::main(argc, argv,
                              "vmroam-agent stores a machine's VMs, serves them to QEMU and replicates them.",
                              vmroam::serve, vmroam::repair);
}
