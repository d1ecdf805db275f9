// Connections to peers that neither side can dial, by way of the directory. It lives on the loop.
//
// Our transport dials a unix socket of ours. Its bytes go through the directory to the peer, which feeds them to its
// own transport. So the two agents make an ordinary CURVE connection, and the directory sees only ciphertext.
#pragma once

#include "common/link/mesh.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {

class Tunnels {
 public:
  // Makes itself the mesh's relay, with its sockets in `folder`. Our transport must listen on socket_in(`folder`).
  Tunnels(EventLoop& loop, Catalog& catalog, Mesh& mesh, std::string folder);
  ~Tunnels();

  static std::string socket_in(const std::string& folder) { return folder + "/relay"; }

 private:
  struct StreamKey {
    MachineId peer;
    uint64_t id;
    bool we_dialled;

    auto operator<=>(const StreamKey&) const = default;
  };

  struct Stream {
    Descriptor fd;
    Lane lane = Lane::urgent;
    uint64_t sent = 0;
    uint64_t received = 0;
    Bytes unwritten;
    Instant last_heard;
  };

  std::string address_of(MachineId peer, Lane lane);
  void open(const StreamKey& key, Descriptor fd, Lane lane);
  void watch(const StreamKey& key, const Stream& stream);
  void pump(const StreamKey& key);
  void take(const Incoming& incoming);
  bool tell(const StreamKey& key, Lane lane, uint64_t offset, ByteView data);
  void close(const StreamKey& key, bool tell_peer);
  void close_silent();

  EventLoop& loop_;
  Catalog& catalog_;
  Mesh& mesh_;
  const std::string folder_;
  std::map<std::pair<MachineId, Lane>, std::string> paths_;
  std::map<std::string, Descriptor> listeners_;
  Bytes chunk_;
  std::map<StreamKey, Stream> streams_;
  Timer timer_;
};

}  // namespace vmroam
