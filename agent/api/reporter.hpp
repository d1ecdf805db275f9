// How long work on a thread of its own speaks to whoever waits for it.
#pragma once

#include <cstdint>
#include <string>

#include "common/log.hpp"

namespace vmroam {

class Reporter {
 public:
  virtual ~Reporter() = default;

  // Tells the user something that is no error.
  virtual void notice(const std::string& text) = 0;
  // Says how far the work has come. `total` is 0 if there is no telling. It throws if the work is no longer wanted.
  virtual void progress(const std::string& label, uint64_t done, uint64_t total) = 0;
  // Throws if the work is no longer wanted.
  virtual void require_wanted() const {}
};

// For work that nobody waits for: its notices go to the log.
class LogReporter final : public Reporter {
 public:
  void notice(const std::string& text) override { log::info("{}", text); }
  void progress(const std::string& /*label*/, uint64_t /*done*/, uint64_t /*total*/) override {}
};

}  // namespace vmroam
