// How vmctl and the hook talk to the agent: lines of JSON on a private unix socket, one command to a connection.
//
//   client: {"version": 1, "command": NAME, "arguments": {...}}
//   agent:  any number of {"notice": TEXT}, {"progress": {"label", "done", "total"}} and {"confirm": TEXT},
//           then {"result": {...}} or {"error": {"status": EXIT_STATUS, "message": TEXT}}
//   client: {"yes": BOOL} after each "confirm"
//
// A "confirm" with "needs_force" is one that --yes does not answer. A result with "exit_status" is a partial failure.
// A client that hangs up cancels its command.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace vmroam {

using Json = nlohmann::ordered_json;

constexpr unsigned kControlVersion = 1;

class JsonLines {
 public:
  explicit JsonLines(int fd) : fd_(fd) {}

  // Returns false if the other end has gone.
  bool send(const Json& message) const;
  // Null if the other end has gone. Throws on a line that is too long or too deep, or is no JSON object.
  Json receive(size_t max_bytes);
  int fd() const { return fd_; }

 private:
  int fd_;
  std::string buffer_;
};

// Text that is not UTF-8 is replaced, not refused.
std::string json_text(const Json& value, int indent = -1);

}  // namespace vmroam
