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

// Sends and receives lines of JSON on a socket that it does not own. The calls block.
class JsonLines {
 public:
  explicit JsonLines(int fd) : fd_(fd) {}

  // Sends one message. Returns false if the other end has gone.
  bool send(const Json& message) const;
  // Waits for one message, and returns null if the other end has gone. Throws on a line that is no JSON object or,
  // unless `max_bytes` is SIZE_MAX, is too long or too deep.
  Json receive(size_t max_bytes);
  int fd() const { return fd_; }

 private:
  int fd_;
  std::string buffer_;
};

// Serializes `value`, on one line unless `indent` is given. Text that is not UTF-8 is replaced, not refused.
std::string json_text(const Json& value, int indent = -1);

}  // namespace vmroam
