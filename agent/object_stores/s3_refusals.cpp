#include "agent/object_stores/s3_refusals.hpp"

#include <algorithm>

#include "agent/object_stores/s3_answers.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

bool has_any_of(std::string_view text, std::initializer_list<std::string_view> parts) {
  return std::ranges::any_of(parts, [&](std::string_view part) { return text.find(part) != text.npos; });
}

// Servers repeat the access key in their refusals. It is taken out before the cut, which could leave half of it.
std::string safe_s3_text(std::string text, const Credentials& credentials) {
  constexpr size_t kMostBytes = 200;
  for (const std::string& key : {credentials.secret_key, credentials.access_key}) {
    for (const std::string& form : {key, percent_encoded(key)}) {
      for (size_t at = 0; !form.empty() && (at = text.find(form, at)) != text.npos; at += 3) {
        text.replace(at, form.size(), "***");
      }
    }
  }
  std::ranges::replace(text, '\n', ' ');
  return printable(text.substr(0, kMostBytes)) + (text.size() > kMostBytes ? "..." : "");
}

bool means_bucket_is_full(long status, const S3Error& error) {
  return status == 507 || has_any_of(error.code, {"QuotaExceeded", "StorageFull", "InsufficientCapacity"}) ||
         (status == 403 && has_any_of(lowercase(error.message), {"quota", "cap exceeded"}));
}

bool means_wrong_credentials(long status, const S3Error& error) {
  return status == 401 ||
         has_any_of(error.code, {"InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "ExpiredToken"}) ||
         has_any_of(lowercase(error.message), {"no such key:", "invalid signature"});  // These are Garage's.
}

bool means_wrong_region(const S3Error& error) {
  return has_any_of(error.code, {"AuthorizationHeaderMalformed", "Redirect", "InvalidRegion", "LocationConstraint"});
}

std::string remedy_for_fault(HttpFault fault) {
  switch (fault) {
    case HttpFault::bad_certificate:
      return "Its certificate is not trusted. Check the endpoint and this machine's clock. For a private authority, "
             "name its certificate in SSL_CERT_FILE where the agent starts.";
    case HttpFault::no_tls: return "Check the network, and whether the endpoint should begin with https:// or http://.";
    default: return "Check the network and the endpoint.";
  }
}

std::string remedy_for_refusal(const HttpAnswer& answer, const S3Error& error, const S3Address& address,
                               const Credentials& credentials) {
  const long status = answer.status;
  if (means_bucket_is_full(status, error)) {
    return "The bucket is full: raise its quota, or keep less with `vmctl vault set NAME --keep` and `vmctl vault "
           "collect NAME --now`.";
  }
  if (is_passing_s3_refusal(answer)) return "The server is busy or failing. Try again later.";
  if (error.code == "NoSuchBucket") return "There is no such bucket: check its name, or create it at the provider.";
  if (error.code == "RequestTimeTooSkewed") return "This machine's clock is wrong: set it.";
  if (status / 100 == 3 || means_wrong_region(error)) {
    const std::string region = error.region.empty() ? answer.header("x-amz-bucket-region") : error.region;
    if (is_valid_s3_region(region) && region != address.region) {
      return fmt::format("The bucket is in another region: give --region {}.", safe_s3_text(region, credentials));
    }
    return "The bucket is elsewhere, and redirects are not followed: check --region and --endpoint.";
  }
  if (means_wrong_credentials(status, error)) {
    return "The access key or the secret is wrong. Change the credentials with `vmctl vault set NAME --credentials`.";
  }
  if (status == 403 || (status == 405 && !error.code.empty())) {
    return "Access is denied: the bucket may be read-only. Let the key read, write, list and delete there, or change "
           "the credentials with `vmctl vault set NAME --credentials`.";
  }
  return "Check that the endpoint is an S3 server, and the bucket's name and region.";
}

}  // namespace

bool is_passing_s3_refusal(const HttpAnswer& answer) {
  const long status = answer.status;
  if (status < 400) return false;
  const S3Error error = parse_s3_error(text_of(answer.body));
  if (means_bucket_is_full(status, error)) return false;
  return status == 408 || status == 429 || (status >= 500 && status != 501 && status != 505) ||
         has_any_of(error.code, {"SlowDown", "Throttl", "TooMany", "LimitExceeded", "RequestTimeout",
                                 "OperationAborted", "IncompleteBody", "SHA256Mismatch"}) ||
         (status == 400 && has_any_of(lowercase(error.message), {"rate limit", "request rate", "too many"}));
}

Error s3_refusal(const HttpAnswer& answer, std::string_view action, const S3Address& address,
                 const Credentials& credentials) {
  const std::string subject = fmt::format("cannot {} the bucket {} at {}", action, address.bucket, address.host);
  if (answer.fault != HttpFault::none) {
    return {answer.fault == HttpFault::bad_certificate ? Failure::failed : Failure::unreachable,
            fmt::format("{} ({}). {}", subject, safe_s3_text(answer.fault_text, credentials),
                        remedy_for_fault(answer.fault))};
  }
  const S3Error error = parse_s3_error(text_of(answer.body));
  std::string said = fmt::format("HTTP {}", answer.status);
  if (answer.is_success()) said += ", with an answer that makes no sense";
  if (!error.code.empty()) said += " " + error.code;
  if (!error.message.empty()) said += ": " + error.message;
  return {is_passing_s3_refusal(answer) ? Failure::unreachable : Failure::failed,
          fmt::format("{} ({}). {}", subject, safe_s3_text(said, credentials),
                      remedy_for_refusal(answer, error, address, credentials))};
}

}  // namespace vmroam
