#include "common/link/control_protocol.hpp"

#include <nlohmann/json.hpp>

#include "common/error.hpp"
#include "common/os/unix_socket.hpp"

namespace vmroam {
namespace {

constexpr int kMaxDepth = 16;

}  // namespace

std::string json_text(const Json& value, int indent) {
  return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

bool JsonLines::send(const Json& message) const { return send_all(fd_, bytes_of(json_text(message) + "\n")); }

Json JsonLines::receive(size_t max_bytes) {
  size_t end = buffer_.find('\n');
  for (Bytes chunk(64 * kKiB); end == std::string::npos;) {
    if (buffer_.size() > max_bytes) fail("a control message is longer than {} bytes", max_bytes);
    const size_t got = receive_some(fd_, chunk);
    if (got == 0) return nullptr;
    buffer_ += text_of(chunk).substr(0, got);
    end = buffer_.find('\n', buffer_.size() - got);
  }
  const auto limit_depth = [](int depth, Json::parse_event_t, Json&) {
    if (depth > kMaxDepth) fail("a control message is nested too deeply");
    return true;
  };
  // A parser with a callback is slow on long arrays, which only the agent sends.
  const std::string_view line = std::string_view(buffer_).substr(0, end);
  Json message = max_bytes == SIZE_MAX ? Json::parse(line, nullptr, false) : Json::parse(line, limit_depth, false);
  buffer_.erase(0, end + 1);
  if (!message.is_object()) fail("a control message is not a JSON object");
  return message;
}

}  // namespace vmroam
