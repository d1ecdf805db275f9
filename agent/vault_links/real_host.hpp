// The agent's VaultHost: real stores and real threads.
#pragma once

#include "agent/object_stores/open_store.hpp"
#include "agent/vault_links/host.hpp"
#include "common/os/thread_pool.hpp"

namespace vmroam {

class RealVaultHost final : public VaultHost {
 public:
  std::shared_ptr<ObjectStore> open(const StoreAddress& address) override {
    std::shared_ptr<ObjectStore> store = open_store(address);
    const Lock lock(mutex_);
    if (is_stopped_) store->cancel();
    std::erase_if(stores_, [](const std::weak_ptr<ObjectStore>& each) { return each.expired(); });
    stores_.push_back(store);
    return store;
  }
  void spawn(SharedLoop& /*loop*/, Task body) override { threads_.submit(std::move(body)); }

  // Ends all requests and threads. Call it once the loop has stopped, and before what they use is destroyed.
  void stop() {
    Lock lock(mutex_);
    is_stopped_ = true;
    for (const std::weak_ptr<ObjectStore>& each : stores_) {
      if (const std::shared_ptr<ObjectStore> store = each.lock()) store->cancel();
    }
    lock.unlock();
    threads_.stop();
  }

 private:
  // Each vault bounds its own work, at about 30 threads.
  static constexpr size_t kMaxThreads = 256;

  Mutex mutex_;
  std::vector<std::weak_ptr<ObjectStore>> stores_ GUARDED_BY(mutex_);
  bool is_stopped_ GUARDED_BY(mutex_) = false;
  ThreadPool threads_{kMaxThreads};
};

}  // namespace vmroam
