#include "common/link/resolver.hpp"

#include <sys/eventfd.h>

#include "common/config/address.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxLookups = 64;
constexpr size_t kMaxKnownNames = 1024;

}  // namespace

// A look-up cannot be cancelled, so its thread may outlive the resolver, and shares only this with it.
struct Resolver::Mailbox {
  Descriptor wakeup{::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  Mutex mutex;
  std::map<std::string, std::vector<std::string>> answers GUARDED_BY(mutex);
};

Resolver::Resolver(EventLoop& loop) : loop_(loop), mailbox_(std::make_shared<Mailbox>()) {
  if (!mailbox_->wakeup) fail_system("create", "an event descriptor");
  loop_.watch(mailbox_->wakeup.get(), [this] { collect(); });
}

Resolver::~Resolver() { loop_.unwatch(mailbox_->wakeup.get()); }

void Resolver::look_up(const std::string& name) {
  if (under_way_.size() >= kMaxLookups || under_way_.contains(name)) return;
  std::thread([mailbox = mailbox_, name] {
    std::vector<std::string> numbers = numbers_of(name);
    const Lock lock(mailbox->mutex);
    mailbox->answers[name] = std::move(numbers);
    ::eventfd_write(mailbox->wakeup.get(), 1);
  }).detach();
  under_way_.insert(name);
}

std::vector<std::string> Resolver::known(const std::string& name) const {
  const auto found = known_.find(name);
  return found == known_.end() ? std::vector<std::string>() : found->second;
}

void Resolver::collect() {
  Lock lock(mailbox_->mutex);
  eventfd_t count = 0;
  ::eventfd_read(mailbox_->wakeup.get(), &count);
  const auto answers = std::exchange(mailbox_->answers, {});
  lock.unlock();
  for (const auto& [name, numbers] : answers) {
    under_way_.erase(name);
    if (numbers.empty()) continue;
    if (known_.size() >= kMaxKnownNames) known_.erase(known_.begin());
    known_[name] = numbers;
    answered(name);
  }
}

}  // namespace vmroam
