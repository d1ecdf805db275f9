// Looks host names up without ever making the loop wait. Lives on the loop.
//
// ZeroMQ would do it in its one I/O thread, where a silent name server stops every link.
#pragma once

#include <map>
#include <memory>
#include <set>

#include "common/os/event_loop.hpp"

namespace vmroam {

class Resolver {
 public:
  explicit Resolver(EventLoop& loop);
  Resolver(const Resolver&) = delete;
  Resolver& operator=(const Resolver&) = delete;
  ~Resolver();

  // Starts a look-up on a thread of its own, unless that name's is under way, or too many others are.
  void look_up(const std::string& name);
  // Returns the IP addresses that the name last had. They serve on while the name server is silent.
  std::vector<std::string> known(const std::string& name) const;

  // Fires with a name whose look-up has found addresses.
  Signal<const std::string&> answered;

 private:
  struct Mailbox;

  void collect();

  EventLoop& loop_;
  const std::shared_ptr<Mailbox> mailbox_;
  std::set<std::string> under_way_;
  std::map<std::string, std::vector<std::string>> known_;
};

}  // namespace vmroam
