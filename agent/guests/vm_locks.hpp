// Lets one operation at a time work on each VM's guest. Safe on any thread.
#pragma once

#include <map>

#include "common/model/ids.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class VmLocks {
 public:
  // Returns "the VM's lock", of which other comments speak. It lasts as long as this object.
  std::timed_mutex& of(VmId vm) {
    const Lock lock(mutex_);
    return locks_[vm];
  }

 private:
  Mutex mutex_;
  std::map<VmId, std::timed_mutex> locks_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
