#include "agent/api/core_api.hpp"

#include "agent/core.hpp"

namespace vmroam {

bool CoreApi::wait(Reporter& reporter, Duration timeout, const std::function<bool()>& condition) const {
  const Instant deadline = loop_.now() + timeout;
  while (!loop_.wait_until(condition, std::min(deadline, loop_.now() + 100ms))) {
    if (loop_.now() >= deadline) return false;
    reporter.require_wanted();
  }
  return true;
}

void CoreApi::complete(const std::function<void(const Handover::Done&)>& start) const {
  const std::optional<Outcome> outcome = loop_.await<Outcome>(loop_.now() + kSyncTimeout, start);
  if (!outcome) fail("that has not finished within ten minutes. Is this machine's disk hanging?");
  if (*outcome) throw Error(**outcome);
}

void CoreApi::acquire(VmId vm, const Handover::Conditions& conditions, const Task& then) const {
  // With no deadline of our own, for `then` may refer to our caller's variables.
  const Outcome error =
      *loop_.await<Outcome>(kNever, [&](const auto& done) { core_.handover.acquire(vm, conditions, then, done); });
  if (error) throw Error(*error);
}

}  // namespace vmroam
