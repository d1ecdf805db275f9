#include "common/config/config.hpp"
#include "common/config/paths.hpp"
#include "common/fleet/advertiser.hpp"
#include "common/link/zmq_transport.hpp"
#include "common/os/daemon.hpp"
#include "directory-server/directory.hpp"

namespace vmroam {
namespace {

void serve(Daemon& daemon) {
  const Paths paths = Paths::from_environment();
  if (::access(paths.directory_identity().c_str(), F_OK) != 0)
    fail("this machine has no directory. 'vmctl init' founds a fleet.");
  paths.make_directories();
  daemon.lock(paths.directory_lock());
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
}

}  // namespace
}  // namespace vmroam

int main(int argc, char** argv) {
  return vmroam::Daemon::main(
      argc, argv, "vmroam-directory introduces a fleet's machines, and knows which has which block.", vmroam::serve);
}
