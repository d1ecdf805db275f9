// Lets one operation at a time work on each VM's guest. Safe on any thread.
#pragma once

#include <atomic>
#include <map>

#include "common/model/ids.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class VmLocks {
 public:
  // Returns "the VM's lock", of which other comments speak. It lasts as long as this object.
  std::timed_mutex& of(VmId vm) {
    const Lock lock(mutex_);
    return locks_[vm].mutex;
  }
  // Does the same for a user's command, to which work in the background gives way.
  std::timed_mutex& claim(VmId vm) {
    ++claims_of(vm);
    return of(vm);
  }
  // Returns a count of the claims.
  std::atomic<uint64_t>& claims_of(VmId vm) {
    const Lock lock(mutex_);
    return locks_[vm].claims;
  }

 private:
  struct Entry {
    std::timed_mutex mutex;
    std::atomic<uint64_t> claims = 0;
  };

  Mutex mutex_;
  std::map<VmId, Entry> locks_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
