#include "common/config/config.hpp"
#include "common/config/paths.hpp"
#include "common/fleet/advertiser.hpp"
#include "common/link/zmq_transport.hpp"
#include "common/os/daemon.hpp"
#include "common/text.hpp"
#include "directory-server/directory.hpp"

namespace vmroam {
namespace {

Paths take_lock(Daemon& daemon) {
  Paths paths = Paths::from_environment();
  if (!Identity::exists(paths.directory_identity())) {
    const std::optional<std::string> absence = paths.absence_of_data();
    if (absence && !Identity::exists(paths.agent_identity())) fail("{} {}", *absence, kMountRemedy);
    fail("this machine has no directory. 'vmctl init' founds a fleet.");
  }
  paths.make_directories();
  daemon.lock(paths.directory_lock());
  return paths;
}

// Returns a line for each finding. The agents tell it again whatever it has lost.
std::string repair(Daemon& daemon) {
  const Paths paths = take_lock(daemon);
  Findings findings;
  Identity::load(paths.directory_identity(), &findings);
  RecordDatabase database(real_file_system(), paths.directory_data() + "/directory.db", directory_schema(),
                          Salvage::yes);
  if (Catalog::drop_unreadable_rows(database)) findings.insert("some of the directory's records were damaged.");
  database.finish_salvage();
  findings.merge(database.take_findings());
  MapFile(real_file_system(), paths.directory_data() + "/maps.db", Salvage::yes).load();
  return joined({findings.begin(), findings.end()}, "\n");
}

void serve(Daemon& daemon) {
  const Paths paths = take_lock(daemon);
  const Config config = Config::load(paths.config_file());
  const Identity identity = Identity::load(paths.directory_identity());

  EventLoop loop;
  const auto transport = make_zmq_transport(loop, identity.keys(), {config.directory_listen.text()});
  Directory directory(loop, real_file_system(), *transport, paths.directory_data(), identity);
  const Advertiser advertiser(loop, directory.catalog, config.directory_listen, config.directory_hosts());
  daemon.on_termination(loop, [&] {
    directory.mesh.routes().leave();
    loop.stop();
  });
  daemon.ready(loop);
  loop.run();
  directory.catalog.save_reports();
  directory.block_maps.finish();
}

}  // namespace
}  // namespace vmroam

int main(int argc, char** argv) {
  return vmroam::Daemon::main(argc, argv,
                              "vmroam-directory introduces a fleet's machines, and knows which has which block.",
                              vmroam::serve, vmroam::repair);
}
