// What the classes of this folder share. They are the only way from other threads into the core, which lives on the
// loop.
//
// Each is made from a CoreApi, holds no other state, and may be used on any thread but the loop. Each call blocks until
// the loop has answered, and throws if the agent stops first or if the VM that it names has been deleted.
#pragma once

#include "agent/api/reporter.hpp"
#include "agent/mobility/handover.hpp"
#include "common/os/shared_loop.hpp"

namespace vmroam {

struct Core;

class CoreApi {
 public:
  CoreApi(SharedLoop& loop, Core& core) : loop_(loop), core_(core) {}

 protected:
  // Returns another class of this folder, for the same core.
  template <class Api>
  Api sibling() const {
    return Api(*this);
  }
  // Evaluates `condition` on the loop until it holds, or returns false after `timeout`. Throws if the user gives up.
  bool wait(Reporter& reporter, Duration timeout, const std::function<bool()>& condition) const;
  // Calls `start` on the loop with a callback, waits for that, and throws the error that it gets.
  void complete(const std::function<void(const Handover::Done&)>& start) const;
  // Makes this machine the VM's primary, and calls `then` on the loop. Throws what Handover::acquire() fails with.
  void acquire(VmId vm, const Handover::Conditions& conditions, const Task& then) const;

  // There may be gigabytes to sync.
  static constexpr Duration kSyncTimeout = 10min;

  SharedLoop& loop_;
  Core& core_;
};

}  // namespace vmroam
