#include "common/error.hpp"

#include <cstdio>
#include <cstdlib>
#include <system_error>

namespace vmroam {

void fail_system(std::string_view action, std::string_view subject, int system_error) {
  const std::string reason = std::generic_category().message(system_error);
  throw Error(Failure::failed, fmt::format("cannot {} {}: {}", action, subject, reason), system_error);
}

void require_known_version(std::string_view what, unsigned long found, unsigned long newest_known) {
  if (found > newest_known) {
    fail("{} has format version {}, and this vmroam reads up to {}. Upgrade vmroam on this machine.", what, found,
         newest_known);
  }
}

void abort_on_bug(const char* expectation) {
  fmt::print(stderr, "vmroam has a bug and stops to protect your data. It expected: {}\n", expectation);
  std::abort();
}

}  // namespace vmroam
