// The one way of reporting errors. Bad input and a failing world throw Error; a broken invariant stops the process.
#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <set>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>

namespace vmroam {

// The kind of an error. The values are vmctl's exit statuses.
enum class Failure { failed = 1, usage = 2, in_use = 3, unreachable = 4 };

// An error for the user. Its text names the cause and what to type next.
class Error : public std::runtime_error {
 public:
  Error(Failure failure, const std::string& message, int system_error = 0)
      : std::runtime_error(message), failure_(failure), system_error_(system_error) {}

  Failure failure() const { return failure_; }
  // Returns the errno behind this error, or 0.
  int system_error() const { return system_error_; }

 private:
  Failure failure_;
  int system_error_;
};

// These throw an Error with a formatted message. The kind is `failed` unless one is given.
template <class... Args>
[[noreturn]] void fail(Failure failure, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(failure, fmt::format(format, std::forward<Args>(args)...));
}

template <class... Args>
[[noreturn]] void fail(fmt::format_string<Args...> format, Args&&... args) {
  throw Error(Failure::failed, fmt::format(format, std::forward<Args>(args)...));
}

// Throws "cannot ACTION SUBJECT: reason".
[[noreturn]] void fail_system(std::string_view action, std::string_view subject, int system_error = errno);

// The errno of an Error that says that a file does not hold what was written to it.
constexpr int kDamaged = EBADMSG;

// Sentences for the user about damage that was found, and what was done about it.
using Findings = std::set<std::string>;

// Throws an Error whose errno is kDamaged.
template <class... Args>
[[noreturn]] void fail_damaged(fmt::format_string<Args...> format, Args&&... args) {
  throw Error(Failure::failed, fmt::format(format, std::forward<Args>(args)...), kDamaged);
}

// Throws if the format version `found` is above `newest_known`, which means that a newer vmroam wrote `what`.
void require_known_version(std::string_view what, unsigned long found, unsigned long newest_known);

// Prints what was expected, and aborts the process.
[[noreturn]] void abort_on_bug(const char* expectation);

// Aborts the process unless `holds`. It is for bugs, never for bad input.
inline void invariant(bool holds, const char* expectation) {
  if (!holds) abort_on_bug(expectation);
}

}  // namespace vmroam
