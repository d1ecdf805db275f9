// Unix stream sockets that only the user may use. The calls block.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <functional>
#include <list>
#include <string>
#include <thread>

#include "common/bytes.hpp"
#include "common/os/descriptor.hpp"
#include "common/os/mutex.hpp"
#include "common/time.hpp"

namespace vmroam {

// Listens at `path`, replacing a socket that a dead process left there.
Descriptor listen_unix(const std::string& path);
// Connects to `path`. Returns no descriptor if nobody listens there.
Descriptor connect_unix(const std::string& path);

// Sends all of `data`. Returns false if the other end has gone.
bool send_all(int fd, ByteView data);
// Waits for some bytes, and returns how many it got, or 0 if the other end has gone.
size_t receive_some(int fd, ByteSpan out);
// Does the same without waiting, so that it also returns 0 if nothing has come.
size_t receive_waiting(int fd, ByteSpan out);
// Returns, at once, whether the other end has closed the connection.
bool has_hung_up(int fd);
// Makes the other end count as gone after this long with nothing from it. Zero is for ever.
void set_receive_timeout(int fd, Duration timeout);

// Accepts connections from this user and from root, and serves each on a thread of its own.
class UnixServer {
 public:
  // Starts to listen. `serve` must not close its descriptor. A connection beyond `max_connections` is sent `refusal`,
  // which must be short.
  UnixServer(std::string path, size_t max_connections, std::function<void(int fd)> serve, std::string refusal = {});
  // Shuts down all connections and waits for their threads.
  ~UnixServer();

  // Lets one more user in, if the folders above the socket do.
  void admit(uid_t user) { guest_user_ = user; }

 private:
  struct Connection {
    Descriptor fd;
    std::thread thread;
    bool finished = false;
  };

  void accept_connections();
  bool admits(int fd) const;

  const std::string path_;
  const size_t max_connections_;
  const std::function<void(int)> serve_;
  const std::string refusal_;
  const Descriptor listener_;
  std::atomic<uid_t> guest_user_ = 0;
  Mutex mutex_;  // A connection's thread holds it too, to change its own `fd` and `finished`.
  std::list<Connection> connections_ GUARDED_BY(mutex_);
  std::thread acceptor_;
};

}  // namespace vmroam
