#include "agent/nbd/exports.hpp"

#include <sys/socket.h>

#include "common/os/unix_socket.hpp"

namespace vmroam::nbd {

Exports::Client::~Client() {
  {
    const Lock lock(exports_.mutex_);
    exports_.clients_.erase({group_, fd_});
  }
  exports_.client_left();
}

void Exports::add(const std::string& group, const std::string& name, std::shared_ptr<Disk> disk) {
  const Lock lock(mutex_);
  exports_[name] = {group, std::move(disk)};
}

void Exports::remove_locked(const std::string& group) {
  std::erase_if(exports_, [&](const auto& entry) { return entry.second.group == group; });
  for (const auto& [their_group, fd] : clients_) {
    if (their_group == group) ::shutdown(fd, SHUT_RDWR);
  }
}

// A client that has hung up is gone, though its thread may not have noticed yet.
bool Exports::is_used_locked(const std::string& group) const {
  return std::ranges::any_of(clients_,
                             [&](const auto& client) { return client.first == group && !has_hung_up(client.second); });
}

void Exports::remove(const std::string& group) {
  const Lock lock(mutex_);
  remove_locked(group);
}

bool Exports::remove_if_unused(const std::string& group) {
  const Lock lock(mutex_);
  if (is_used_locked(group)) return false;
  remove_locked(group);
  return true;
}

bool Exports::is_used(const std::string& group) const {
  const Lock lock(mutex_);
  return is_used_locked(group);
}

std::optional<pid_t> Exports::client_process(const std::string& group) const {
  const Lock lock(mutex_);
  for (const auto& [their_group, fd] : clients_) {
    ucred peer{};
    if (socklen_t size = sizeof peer;
        their_group == group && ::getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0)
      return peer.pid;
  }
  return std::nullopt;
}

std::vector<std::string> Exports::names() const {
  const Lock lock(mutex_);
  std::vector<std::string> result;
  for (const auto& [name, entry] : exports_) result.push_back(name);
  return result;
}

bool Exports::is_full() const {
  const Lock lock(mutex_);
  return clients_.size() >= kMaxClients;
}

std::shared_ptr<Disk> Exports::find(const std::string& name) const {
  const Lock lock(mutex_);
  const auto found = exports_.find(name);
  return found == exports_.end() ? nullptr : found->second.disk;
}

std::unique_ptr<Exports::Client> Exports::connect(const std::string& name, int fd) {
  const Lock lock(mutex_);
  const auto found = exports_.find(name);
  if (found == exports_.end()) return nullptr;
  clients_.emplace(found->second.group, fd);
  return std::make_unique<Client>(*this, found->second.group, fd, found->second.disk);
}

}  // namespace vmroam::nbd
