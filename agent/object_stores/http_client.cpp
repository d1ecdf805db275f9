#include "agent/object_stores/http_client.hpp"

#include <curl/curl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <system_error>

#include "agent/object_stores/send_window.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr size_t kMostIdleHttpConnections = 24;
constexpr long kHttpConnectMs = 8000;
constexpr int kHttpCancelCheckMs = 50;
// A transfer has stalled if it moves less than this in this time. That also bounds one that only trickles.
constexpr uint64_t kHttpStallBytes = 4 * kKiB;
constexpr auto kHttpStallTime = 30s;
constexpr uint64_t kMostHttpHeaderBytes = 64 * kKiB;
constexpr uint64_t kMostHttpRefusalBytes = 64 * kKiB;
constexpr size_t kLeastYieldingBytes = 256 * kKiB;

// The sockets of one connection, of which only one is left once it is made.
struct HttpPath {
  std::set<curl_socket_t> sockets;
  SendWindow window;
};

// The state of one request, which libcurl's callbacks share.
struct HttpExchange {
  CURL* easy;
  const HttpRequest& request;
  const Cancellation& cancellation;
  HttpPath& path;
  const std::atomic<bool>& is_yielding;
  std::optional<TransferPace> pace{};
  HttpAnswer answer{};
  size_t sent_bytes = 0;
  uint64_t header_bytes = 0;
  uint64_t skipped_bytes = 0;
  uint64_t moved_bytes = 0;
  bool has_enough = false;
  std::array<char, CURL_ERROR_SIZE> error_text{};
};

size_t give_http_body(char* buffer, size_t, size_t room, void* context) noexcept {
  auto& exchange = *static_cast<HttpExchange*>(context);
  if (!exchange.pace) exchange.pace.emplace(exchange.request.limit_bytes_per_second, exchange.cancellation);
  const ByteView rest = exchange.request.body.subspan(exchange.sent_bytes);
  try {
    size_t count = std::min(room, rest.size());
    HttpPath& path = exchange.path;
    if (exchange.is_yielding && exchange.request.body.size() >= kLeastYieldingBytes && path.sockets.size() == 1) {
      count = path.window.admit(*path.sockets.begin(), count, exchange.cancellation);
    } else {
      path.window.restart();
    }
    count = exchange.pace->admit(count);
    copy_bytes(rest.first(count), {reinterpret_cast<uint8_t*>(buffer), room});
    exchange.sent_bytes += count;
    exchange.moved_bytes += count;
    return count;
  } catch (const Error&) {
    return CURL_READFUNC_ABORT;
  }
}

// libcurl starts again on a new connection if a kept one turns out to be closed.
int rewind_http_body(void* context, curl_off_t offset, int origin) noexcept {
  if (offset != 0 || origin != SEEK_SET) return CURL_SEEKFUNC_FAIL;
  static_cast<HttpExchange*>(context)->sent_bytes = 0;
  return CURL_SEEKFUNC_OK;
}

size_t take_http_header(char* data, size_t, size_t size, void* context) noexcept {
  auto& exchange = *static_cast<HttpExchange*>(context);
  exchange.header_bytes += size;
  if (exchange.header_bytes > kMostHttpHeaderBytes) return 0;
  const std::string_view line(data, size);
  if (line.starts_with("HTTP/")) {
    exchange.answer.headers.clear();
  } else if (const size_t colon = line.find(':'); colon != line.npos) {
    exchange.answer.headers[lowercase(line.substr(0, colon))] = trimmed(line.substr(colon + 1));
  }
  return size;
}

size_t take_http_body(char* data, size_t, size_t size, void* context) noexcept {
  auto& exchange = *static_cast<HttpExchange*>(context);
  HttpAnswer& answer = exchange.answer;
  exchange.moved_bytes += size;
  curl_easy_getinfo(exchange.easy, CURLINFO_RESPONSE_CODE, &answer.status);
  ByteView piece = bytes_of({data, size});
  if (answer.is_success() && !answer.headers.contains("content-range")) {
    const uint64_t skipped = std::min<uint64_t>(size, exchange.request.range_offset - exchange.skipped_bytes);
    exchange.skipped_bytes += skipped;
    piece = piece.subspan(skipped);
  }
  const uint64_t most = answer.is_success() ? exchange.request.most_answer_bytes : kMostHttpRefusalBytes;
  const uint64_t room = most - std::min<uint64_t>(most, answer.body.size());
  exchange.has_enough = piece.size() > room;
  if (exchange.has_enough) piece = piece.first(room);
  answer.body.insert(answer.body.end(), piece.begin(), piece.end());
  return exchange.has_enough ? 0 : size;
}

int open_http_socket(void* context, curl_socket_t socket, curlsocktype) noexcept {
  auto& path = *static_cast<HttpPath*>(context);
  path.sockets.insert(socket);
  path.window = {};
  // Megabytes that wait in the kernel for a slow link would look like a stall.
  const int bytes = 128 * kKiB;
  setsockopt(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &bytes, sizeof bytes);
  return CURL_SOCKOPT_OK;
}

int close_http_socket(void* context, curl_socket_t socket) noexcept {
  static_cast<HttpPath*>(context)->sockets.erase(socket);
  return ::close(socket);
}

using HttpHeaderList = std::unique_ptr<curl_slist, void (*)(curl_slist*)>;

HttpHeaderList http_header_list(const HttpRequest& request) {
  curl_slist* list = curl_slist_append(nullptr, request.ask_before_sending ? "Expect: 100-continue" : "Expect:");
  for (const auto& [name, value] : request.headers) list = curl_slist_append(list, (name + ": " + value).c_str());
  return {list, curl_slist_free_all};
}

void set_http_options(HttpExchange& exchange, curl_slist* headers, const std::string& authorities_file) {
  const auto set = [&](CURLoption option, auto value) { curl_easy_setopt(exchange.easy, option, value); };
  const HttpRequest& request = exchange.request;
  set(CURLOPT_URL, request.url.c_str());
  set(CURLOPT_HTTPHEADER, headers);
  set(CURLOPT_USERAGENT, "vmroam");
  set(CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
  set(CURLOPT_SSLVERSION, long{CURL_SSLVERSION_TLSv1_2});
  set(CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
  set(CURLOPT_NOSIGNAL, 1L);
  set(CURLOPT_CONNECTTIMEOUT_MS, kHttpConnectMs);
  set(CURLOPT_BUFFERSIZE, long{128 * kKiB});
  set(CURLOPT_ERRORBUFFER, exchange.error_text.data());
#if LIBCURL_VERSION_NUM >= 0x075700
  set(CURLOPT_PROTOCOLS_STR, "http,https");
  set(CURLOPT_QUICK_EXIT, 1L);  // A name look-up that hangs is left to end by itself.
#else
  set(CURLOPT_PROTOCOLS, long{CURLPROTO_HTTP | CURLPROTO_HTTPS});
#endif
  if (!authorities_file.empty()) set(CURLOPT_CAINFO, authorities_file.c_str());
  set(CURLOPT_SOCKOPTFUNCTION, open_http_socket);
  set(CURLOPT_SOCKOPTDATA, &exchange.path);
  set(CURLOPT_CLOSESOCKETFUNCTION, close_http_socket);
  set(CURLOPT_CLOSESOCKETDATA, &exchange.path);
  set(CURLOPT_HEADERFUNCTION, take_http_header);
  set(CURLOPT_WRITEFUNCTION, take_http_body);
  set(CURLOPT_READFUNCTION, give_http_body);
  set(CURLOPT_SEEKFUNCTION, rewind_http_body);
  for (const CURLoption option : {CURLOPT_HEADERDATA, CURLOPT_WRITEDATA, CURLOPT_READDATA, CURLOPT_SEEKDATA}) {
    set(option, &exchange);
  }
  if (request.method == "PUT") {
    set(CURLOPT_UPLOAD, 1L);
    set(CURLOPT_INFILESIZE_LARGE, static_cast<curl_off_t>(request.body.size()));
  } else if (request.method != "GET") {
    set(CURLOPT_CUSTOMREQUEST, request.method.c_str());
  }
}

CURLcode run_http_exchange(CURLM* multi, HttpExchange& exchange) {
  const uint64_t limit = exchange.request.limit_bytes_per_second;
  const uint64_t enough_bytes = limit == 0 ? kHttpStallBytes : std::min(kHttpStallBytes, limit);
  auto deadline = std::chrono::steady_clock::now() + kHttpStallTime;
  while (true) {
    int count = 0;
    if (curl_multi_perform(multi, &count) != CURLM_OK) return CURLE_FAILED_INIT;
    exchange.cancellation.check();
    if (const CURLMsg* done = curl_multi_info_read(multi, &count)) return done->data.result;
    const auto now = std::chrono::steady_clock::now();
    if (exchange.moved_bytes >= enough_bytes) {
      exchange.moved_bytes = 0;
      deadline = now + kHttpStallTime;
    }
    if (now > deadline) return CURLE_OPERATION_TIMEDOUT;
    if (curl_multi_poll(multi, nullptr, 0, kHttpCancelCheckMs, nullptr) != CURLM_OK) return CURLE_FAILED_INIT;
  }
}

HttpFault http_fault_of(CURLcode code) {
  switch (code) {
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_COULDNT_RESOLVE_PROXY:
    case CURLE_COULDNT_CONNECT: return HttpFault::no_connection;
    case CURLE_OPERATION_TIMEDOUT: return HttpFault::timed_out;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE: return HttpFault::bad_certificate;
    case CURLE_SSL_CONNECT_ERROR: return HttpFault::no_tls;
    default: return HttpFault::broken;
  }
}

void record_http_fault(HttpExchange& exchange, CURLcode code) {
  HttpAnswer& answer = exchange.answer;
  answer.fault = http_fault_of(code);
  // The longer text of other faults may repeat a proxy's password.
  const bool is_about_tls = answer.fault == HttpFault::bad_certificate || answer.fault == HttpFault::no_tls;
  answer.fault_text = is_about_tls && exchange.error_text[0] ? exchange.error_text.data() : curl_easy_strerror(code);
  long system_error = 0;
  curl_easy_getinfo(exchange.easy, CURLINFO_OS_ERRNO, &system_error);
  if (code == CURLE_COULDNT_CONNECT && system_error != 0) {
    answer.fault_text = std::generic_category().message(static_cast<int>(system_error));
  }
}

std::string private_authorities_file() {
  const char* file = std::getenv("SSL_CERT_FILE");
  return file ? file : "";
}

}  // namespace

std::string HttpAnswer::header(const std::string& name) const {
  const auto found = headers.find(name);
  return found == headers.end() ? "" : found->second;
}

std::optional<std::time_t> HttpAnswer::date() const {
  constexpr std::time_t kYear3000 = 32503680000;
  const std::time_t time = curl_getdate(header("date").c_str(), nullptr);
  if (time <= 0 || time >= kYear3000) return std::nullopt;
  return time;
}

// The multi handle keeps the socket between requests, and lets a request be dropped at any moment.
struct HttpClient::Connection {
  CURLM* multi = curl_multi_init();
  CURL* easy = curl_easy_init();
  HttpPath path;

  ~Connection() {
    curl_easy_cleanup(easy);
    curl_multi_cleanup(multi);
  }
};

HttpClient::HttpClient(const Cancellation& cancellation)
    : cancellation_(cancellation), authorities_file_(private_authorities_file()) {
  static const bool ready = curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK;
  if (!ready) fail("libcurl cannot start. Install it again.");
}

HttpClient::~HttpClient() = default;

std::unique_ptr<HttpClient::Connection> HttpClient::take_connection() {
  Lock lock(mutex_);
  if (idle_.empty()) {
    lock.unlock();
    return std::make_unique<Connection>();
  }
  auto connection = std::move(idle_.back());
  idle_.pop_back();
  return connection;
}

HttpAnswer HttpClient::send(const HttpRequest& request) {
  cancellation_.check();
  auto connection = take_connection();
  if (!connection->multi || !connection->easy) fail("cannot open a connection. Free some memory or close some files.");
  const HttpHeaderList headers = http_header_list(request);
  connection->path.window.restart();
  HttpExchange exchange{connection->easy, request, cancellation_, connection->path, is_yielding};
  set_http_options(exchange, headers.get(), authorities_file_);
  {
    const auto detach = [](Connection* used) {
      curl_multi_remove_handle(used->multi, used->easy);
      curl_easy_reset(used->easy);
    };
    const std::unique_ptr<Connection, decltype(detach)> attached(connection.get(), detach);
    const bool added = curl_multi_add_handle(connection->multi, connection->easy) == CURLM_OK;
    const CURLcode code = added ? run_http_exchange(connection->multi, exchange) : CURLE_FAILED_INIT;
    curl_easy_getinfo(connection->easy, CURLINFO_RESPONSE_CODE, &exchange.answer.status);
    if (code != CURLE_OK && !exchange.has_enough) record_http_fault(exchange, code);
  }
  std::vector<std::unique_ptr<Connection>> stale;
  const Lock lock(mutex_);
  if (exchange.answer.fault != HttpFault::none) {
    stale.swap(idle_);  // After a change of network, each of the others would have to time out too.
  } else if (idle_.size() < kMostIdleHttpConnections) {
    idle_.push_back(std::move(connection));
  }
  return std::move(exchange.answer);
}

}  // namespace vmroam
