#include "agent/object_stores/s3_signer.hpp"

#include <sodium.h>

#include <array>

#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

using Sha256 = std::array<uint8_t, crypto_hash_sha256_BYTES>;

Sha256 hmac_sha256(ByteView key, std::string_view text) {
  crypto_auth_hmacsha256_state state;
  crypto_auth_hmacsha256_init(&state, key.data(), key.size());
  crypto_auth_hmacsha256_update(&state, bytes_of(text).data(), text.size());
  Sha256 result;
  crypto_auth_hmacsha256_final(&state, result.data());
  return result;
}

std::string s3_timestamp(std::time_t time) {
  std::tm parts{};
  gmtime_r(&time, &parts);
  return fmt::format("{:04}{:02}{:02}T{:02}{:02}{:02}Z", parts.tm_year + 1900, parts.tm_mon + 1, parts.tm_mday,
                     parts.tm_hour, parts.tm_min, parts.tm_sec);
}

}  // namespace

std::string sha256_hex(ByteView data) {
  Sha256 hash;
  crypto_hash_sha256(hash.data(), data.data(), data.size());
  return hex(hash);
}

std::string s3_query(const std::map<std::string, std::string>& parameters) {
  std::string query;
  for (const auto& [name, value] : parameters) {
    query += (query.empty() ? "" : "&") + name + "=";
    for (const char c : percent_encoded(value)) query += c == '/' ? "%2F" : std::string(1, c);
  }
  return query;
}

std::map<std::string, std::string> signed_s3_headers(const S3Request& request, const Credentials& credentials,
                                                     const std::string& region, std::time_t now) {
  const std::string timestamp = s3_timestamp(now);
  const std::string day = timestamp.substr(0, 8);
  auto headers = request.headers;
  headers["x-amz-content-sha256"] = request.payload_hash;
  headers["x-amz-date"] = timestamp;

  std::string lines;
  std::string names;
  for (const auto& [name, value] : headers) {
    lines += fmt::format("{}:{}\n", name, value);
    names += (names.empty() ? "" : ";") + name;
  }
  const std::string canonical =
      joined({request.method, request.path, request.query, lines, names, request.payload_hash}, "\n");
  const std::string scope = fmt::format("{}/{}/s3/aws4_request", day, region);

  Sha256 key = hmac_sha256(bytes_of("AWS4" + credentials.secret_key), day);
  for (const char* part : {region.c_str(), "s3", "aws4_request"}) key = hmac_sha256(key, part);
  const Sha256 signature =
      hmac_sha256(key, joined({"AWS4-HMAC-SHA256", timestamp, scope, sha256_hex(bytes_of(canonical))}, "\n"));
  headers["authorization"] = fmt::format("AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}",
                                         credentials.access_key, scope, names, hex(signature));
  return headers;
}

}  // namespace vmroam
