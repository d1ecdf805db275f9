// Makes one HTTP request at a time for each caller, over connections that it keeps open. It is safe on any thread.
//
// It verifies TLS, against the file SSL_CERT_FILE if that is set. It follows no redirect, and retries nothing.
#pragma once

#include <atomic>
#include <ctime>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "agent/object_stores/pacing.hpp"
#include "common/bytes.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

struct HttpRequest {
  std::string method;
  std::string url;
  std::map<std::string, std::string> headers{};
  ByteView body{};                      // Only a PUT has one.
  uint64_t limit_bytes_per_second = 0;  // It is for the body, and 0 is none.
  bool ask_before_sending = false;      // It costs a round trip, for "Expect: 100-continue".
  // A successful answer with no Content-Range loses this many bytes from its start, as the server ignored the range.
  uint64_t range_offset = 0;
  uint64_t most_answer_bytes = 64 * kKiB;  // The rest is not read.
};

// Why there is no whole answer.
enum class HttpFault { none, no_connection, timed_out, broken, bad_certificate, no_tls };

struct HttpAnswer {
  HttpFault fault = HttpFault::none;
  std::string fault_text;
  long status = 0;
  std::map<std::string, std::string> headers;  // Their names are in lower case.
  Bytes body;

  bool is_success() const { return fault == HttpFault::none && status / 100 == 2; }
  // Returns a header's value, or "".
  std::string header(const std::string& name) const;
  // Returns the time in the Date header.
  std::optional<std::time_t> date() const;
};

class HttpClient {
 public:
  explicit HttpClient(const Cancellation& cancellation);
  ~HttpClient();

  // Blocks until the answer is in, or the server has been silent for too long. It throws if it is cancelled.
  HttpAnswer send(const HttpRequest& request);

  // While it is set, large bodies keep the queues on their way short.
  std::atomic<bool> is_yielding = false;

 private:
  struct Connection;

  std::unique_ptr<Connection> take_connection();

  const Cancellation& cancellation_;
  const std::string authorities_file_;
  Mutex mutex_;
  std::vector<std::unique_ptr<Connection>> idle_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
