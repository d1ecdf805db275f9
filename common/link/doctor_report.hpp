// Collects what `vmctl doctor` finds. vmctl and the agent each look at a part.
#pragma once

#include <nlohmann/json.hpp>

#include "common/link/control_protocol.hpp"

namespace vmroam {

class DoctorReport {
 public:
  // Adds a check that passed.
  void fine(const std::string& name, const std::string& finding) { add(name, "ok", finding, nullptr); }
  // Adds a check of something that works, but less well than it could.
  void warning(const std::string& name, const std::string& finding, const std::string& fix) {
    add(name, "warning", finding, fix);
  }
  // Adds a check that failed, which makes the exit status 1.
  void problem(const std::string& name, const std::string& finding, const std::string& fix) {
    add(name, "problem", finding, fix);
    result_["exit_status"] = 1;
  }
  // Returns the checks as the command's result.
  const Json& result() const { return result_; }

 private:
  void add(const std::string& name, const char* status, const std::string& finding, const Json& fix) {
    result_["checks"].push_back({{"name", name}, {"status", status}, {"finding", finding}, {"fix", fix}});
  }

  Json result_ = {{"checks", Json::array()}};
};

}  // namespace vmroam
