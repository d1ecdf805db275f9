#include "directory-server/directory.hpp"

#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// The bytes are those of a CURVE connection between two agents, which we have no key to.
void relay(Mesh& mesh, const Incoming& incoming) {
  wire::Message message;
  wire::Relay& passed = *message.mutable_relay() = incoming.message.relay();
  passed.set_from(number(incoming.from));
  mesh.send(MachineId{passed.to()}, passed.lane() == 0 ? Lane::urgent : Lane::bulk, message, incoming.payload);
}

}  // namespace

Schema directory_schema() { return {2, std::string(Catalog::kSchema) + Invitations::kSchema}; }

Directory::Directory(Loop& loop, FileSystem& files, Transport& transport, const std::string& data_directory,
                     const Identity& identity)
    : database(files, data_directory + "/directory.db", directory_schema()),
      catalog(loop, database, identity),
      mesh(loop, transport, catalog),
      gossip(loop, mesh, catalog),
      invitations(loop, database, catalog, mesh),
      block_maps(loop, files, data_directory + "/maps.db", catalog, mesh) {
  mesh.handle(wire::Message::kRelay, [this](const Incoming& incoming) { relay(mesh, incoming); });
}

}  // namespace vmroam
