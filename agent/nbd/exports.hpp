// The disks that the NBD server offers, and who is connected to them. Safe on any thread.
#pragma once

#include <map>
#include <set>
#include <string>

#include "agent/nbd/disk.hpp"
#include "common/os/mutex.hpp"

namespace vmroam::nbd {

// Whether a socket's clients may ask what is on offer, or must know a name.
enum class Listing { shown, hidden };

// Disks come and go in groups.
class Exports {
 public:
  static constexpr size_t kMaxClients = 256;

  // A connection's hold on a disk.
  class Client {
   public:
    Client(Exports& exports, std::string group, int fd, std::shared_ptr<Disk> disk)
        : exports_(exports), group_(std::move(group)), fd_(fd), disk_(std::move(disk)) {}
    Client(const Client&) = delete;
    Client& operator=(const Client&) = delete;
    ~Client();

    Disk& disk() const { return *disk_; }

   private:
    Exports& exports_;
    std::string group_;
    int fd_;
    std::shared_ptr<Disk> disk_;
  };

  // Offers a disk under `name`, in place of any other of that name.
  void add(const std::string& group, const std::string& name, std::shared_ptr<Disk> disk);
  // Withdraws a group's disks, and cuts off their clients.
  void remove(const std::string& group);
  // Withdraws a group unless a client is connected, and returns whether it did.
  bool remove_if_unused(const std::string& group);
  // Returns whether a client of the group is connected, and has not hung up.
  bool is_used(const std::string& group) const;
  // Returns the process of one of the group's clients, if it has any.
  std::optional<pid_t> client_process(const std::string& group) const;

  std::vector<std::string> names() const;
  // Returns whether kMaxClients are connected.
  bool is_full() const;
  // Returns the disk of this name, or null.
  std::shared_ptr<Disk> find(const std::string& name) const;
  // Registers the connection `fd` as a client of a disk, or returns null for an unknown name. `fd` must stay open while
  // the Client lives.
  std::unique_ptr<Client> connect(const std::string& name, int fd);

  // Fires on a connection's thread when its client has left. Connect to it before serving.
  Signal<> client_left;

 private:
  struct Export {
    std::string group;
    std::shared_ptr<Disk> disk;
  };

  bool is_used_locked(const std::string& group) const REQUIRES(mutex_);
  void remove_locked(const std::string& group) REQUIRES(mutex_);

  mutable Mutex mutex_;
  std::map<std::string, Export> exports_ GUARDED_BY(mutex_);
  std::set<std::pair<std::string, int>> clients_ GUARDED_BY(mutex_);
};

}  // namespace vmroam::nbd
