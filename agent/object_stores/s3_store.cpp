#include "agent/object_stores/s3_store.hpp"

#include <sodium.h>

#include <algorithm>
#include <atomic>
#include <limits>

#include "agent/object_stores/http_client.hpp"
#include "agent/object_stores/object_names.hpp"
#include "agent/object_stores/s3_address.hpp"
#include "agent/object_stores/s3_answers.hpp"
#include "agent/object_stores/s3_refusals.hpp"
#include "agent/object_stores/s3_signer.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

class S3Store final : public ObjectStore {
 public:
  explicit S3Store(const StoreAddress& address)
      : address_(parse_s3_address(address)), credentials_(address.credentials) {}

  // A bucket has no folders, only names with a '/'.
  void make_folder(const std::string& folder) override {
    require_object_name_part(folder);
    cancellation_.check();
  }

  void set_yielding(bool is_yielding) override { http_.is_yielding = is_yielding; }

  void put(const std::string& name, ByteView data, uint64_t limit_bytes_per_second) override {
    HttpRequest transfer;
    transfer.body = data;
    transfer.limit_bytes_per_second = limit_bytes_per_second;
    const HttpAnswer answer = send({"PUT", path_of(name)}, transfer);
    // A hotel's login page says 200 too, but gives no ETag.
    if (!answer.is_success() || answer.header("etag").empty()) refuse(answer, "write to");
  }

  std::optional<Bytes> get(const std::string& name, uint64_t offset, uint64_t size) override {
    invariant(size > 0, "a get asks for some bytes");
    offset = std::min(offset, kEndOfAnyObject - 1);
    size = std::min(size, kEndOfAnyObject - offset);
    HttpRequest transfer;
    transfer.range_offset = offset;
    transfer.most_answer_bytes = size;
    const std::string range = fmt::format("bytes={}-{}", offset, offset + size - 1);
    HttpAnswer answer = send({"GET", path_of(name), "", {{"range", range}}}, transfer);
    if (says_no_such_key(answer)) return std::nullopt;
    if (answer.fault == HttpFault::none && answer.status == 416) return Bytes();
    if (!answer.is_success() || !holds_range(answer, offset, size)) refuse(answer, "read from");
    return std::move(answer.body);
  }

  std::vector<ListedObject> list(const std::string& folder) override {
    require_object_name_part(folder);
    const std::string prefix = address_.prefix + folder + "/";
    const std::string path = address_.bucket_path.empty() ? "/" : address_.bucket_path;
    std::map<std::string, std::string> parameters{{"list-type", "2"}, {"prefix", prefix}, {"delimiter", "/"}};
    HttpRequest transfer;
    transfer.most_answer_bytes = kMostPageBytes;
    std::vector<ListedObject> objects;
    for (size_t pages = 0; pages < kMostPages && objects.size() < kMostObjects; ++pages) {
      const HttpAnswer answer = send({"GET", path, s3_query(parameters)}, transfer);
      auto page = answer.is_success() ? parse_s3_list(text_of(answer.body), prefix) : std::nullopt;
      if (!page) refuse(answer, "list");
      std::ranges::move(page->objects, std::back_inserter(objects));
      if (page->next_token.empty()) return without_repeats(std::move(objects));
      if (std::exchange(parameters["continuation-token"], page->next_token) == page->next_token) break;
    }
    fail("the list of the bucket {} at {} does not end. Check the server, and what else writes under the prefix.",
         address_.bucket, address_.host);
  }

  void remove(const std::string& name) override {
    const HttpAnswer answer = send({"DELETE", path_of(name)}, {});
    if (!answer.is_success() && !says_no_such_key(answer)) refuse(answer, "delete from");
  }

  void cancel() override { cancellation_.cancel(); }

 private:
  // Servers take offsets for signed numbers.
  static constexpr uint64_t kEndOfAnyObject = std::numeric_limits<int64_t>::max() / 2;
  static constexpr uint64_t kMostPageBytes = 4 * kMiB;
  static constexpr size_t kMostPages = 10'000;
  static constexpr size_t kMostObjects = 2'000'000;
  static constexpr int kMostAttempts = 6;
  static constexpr int kMostAttemptsToConnect = 2;
  static constexpr Duration kFirstBackOff = 200ms;
  static constexpr std::time_t kHarmlessSkewSeconds = 60;

  // Any other 404 may be a missing bucket, or a server that is no S3 server.
  static bool says_no_such_key(const HttpAnswer& answer) {
    return answer.fault == HttpFault::none && answer.status == 404 &&
           parse_s3_error(text_of(answer.body)).code == "NoSuchKey";
  }

  // Some servers send a range with the status 200, so the header decides.
  static bool holds_range(const HttpAnswer& answer, uint64_t offset, uint64_t size) {
    if (!answer.headers.contains("content-range")) return answer.status == 200;
    const auto range = parse_content_range(answer.header("content-range"));
    if (!range || range->first != offset) return false;
    return answer.body.size() == std::min(size, range->object_bytes.value_or(range->last + 1) - offset);
  }

  static std::vector<ListedObject> without_repeats(std::vector<ListedObject> objects) {
    std::ranges::sort(objects, {}, &ListedObject::name);
    const auto same = [](const ListedObject& one, const ListedObject& other) { return one.name == other.name; };
    objects.erase(std::unique(objects.begin(), objects.end(), same), objects.end());
    return objects;
  }

  // A request that timed out has had its time, and gets no other attempt.
  static int attempts_for(const HttpAnswer& answer) {
    switch (answer.fault) {
      case HttpFault::none: return is_passing_s3_refusal(answer) ? kMostAttempts : 1;
      case HttpFault::broken: return kMostAttempts;
      case HttpFault::no_connection:
      case HttpFault::no_tls: return kMostAttemptsToConnect;
      default: return 1;
    }
  }

  std::string path_of(const std::string& name) const {
    const ObjectPath path = split_object_name(name);
    return percent_encoded(fmt::format("{}/{}{}/{}", address_.bucket_path, address_.prefix, path.folder, path.file));
  }

  [[noreturn]] void refuse(const HttpAnswer& answer, std::string_view action) const {
    throw s3_refusal(answer, action, address_, credentials_);
  }

  // Returns whether a request that was signed with `used_skew_seconds` was refused by a server with another time.
  bool learn_skew(const HttpAnswer& answer, std::time_t used_skew_seconds) {
    const auto date = answer.date();
    if (!date || (answer.status != 400 && answer.status != 401 && answer.status != 403)) return false;
    const std::time_t skew_seconds = *date - std::time(nullptr);
    if (std::abs(skew_seconds - used_skew_seconds) <= kHarmlessSkewSeconds) return false;
    skew_seconds_ = skew_seconds;
    return true;
  }

  // Signs and sends a request, again if its failure may pass, and returns the last answer. `transfer` gives the body
  // and the limits.
  HttpAnswer send(S3Request request, HttpRequest transfer) {
    request.headers["host"] = address_.host;
    request.payload_hash = sha256_hex(transfer.body);
    transfer.method = request.method;
    transfer.url = address_.scheme + "://" + address_.host + request.path;
    if (!request.query.empty()) transfer.url += "?" + request.query;
    Duration back_off = kFirstBackOff;
    for (int attempt = 1;; ++attempt) {
      const std::time_t skew_seconds = skew_seconds_;
      transfer.headers = signed_s3_headers(request, credentials_, address_.region, std::time(nullptr) + skew_seconds);
      HttpAnswer answer = http_.send(transfer);
      if (learn_skew(answer, skew_seconds) && attempt < kMostAttempts) continue;
      if (attempt >= attempts_for(answer)) return answer;
      // A server that refuses a put may hang up while the body is on its way, and then its reason is lost.
      if (answer.fault == HttpFault::broken && !transfer.body.empty()) transfer.ask_before_sending = true;
      // Callers that failed together should not come back together.
      cancellation_.sleep(back_off / 2 + Duration(randombytes_uniform(static_cast<uint32_t>(back_off.count() / 2))));
      back_off *= 2;
    }
  }

  const S3Address address_;
  const Credentials credentials_;
  Cancellation cancellation_;
  HttpClient http_{cancellation_};
  std::atomic<std::time_t> skew_seconds_ = 0;  // It is the server's time less this machine's.
};

}  // namespace

std::shared_ptr<ObjectStore> open_s3_store(const StoreAddress& address) {
  invariant(sodium_init() >= 0, "libsodium starts");
  return std::make_shared<S3Store>(address);
}

}  // namespace vmroam
