// What `vmctl doctor` finds. vmctl and the agent each look at a part.
#pragma once

#include <nlohmann/json.hpp>

#include "common/link/control_protocol.hpp"

namespace vmroam {

class Checkup {
 public:
  void fine(const std::string& name, const std::string& finding) { add(name, "ok", finding, nullptr); }
  // It works, but less well than it could.
  void warning(const std::string& name, const std::string& finding, const std::string& fix) {
    add(name, "warning", finding, fix);
  }
  void problem(const std::string& name, const std::string& finding, const std::string& fix) {
    add(name, "problem", finding, fix);
    result_["exit_status"] = 1;
  }
  const Json& result() const { return result_; }

 private:
  void add(const std::string& name, const char* status, const std::string& finding, const Json& fix) {
    result_["checks"].push_back({{"name", name}, {"status", status}, {"finding", finding}, {"fix", fix}});
  }

  Json result_ = {{"checks", Json::array()}};
};

}  // namespace vmroam
