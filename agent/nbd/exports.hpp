#pragma once

#include <map>
#include <set>
#include <string>

#include "agent/nbd/disk.hpp"
#include "common/os/mutex.hpp"

namespace vmroam::nbd {

// Whether a socket's clients may ask what is on offer, or must know a name.
enum class Listing { shown, hidden };

// The disks on offer, and who is connected to them. Disks come and go in groups. Safe on any thread.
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

  void add(const std::string& group, const std::string& name, std::shared_ptr<Disk> disk);
  // Also cuts off its clients.
  void remove(const std::string& group);
  // Unless a client is connected.
  bool remove_if_unused(const std::string& group);
  bool is_used(const std::string& group) const;
  std::optional<pid_t> client_process(const std::string& group) const;

  std::vector<std::string> names() const;
  bool is_full() const;
  // Both give null for an unknown name.
  std::shared_ptr<Disk> find(const std::string& name) const;
  std::unique_ptr<Client> connect(const std::string& name, int fd);

  // Called on the connection's thread. Connect to it before serving.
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
