#include "agent/object_stores/s3_address.hpp"

#include <arpa/inet.h>

#include <algorithm>
#include <charconv>

#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// Returns whether `text` has from 1 to `most` characters, all of them ASCII letters, digits or `others`.
bool is_s3_word(std::string_view text, std::string_view others, size_t most) {
  return !text.empty() && text.size() <= most && std::ranges::all_of(text, [&](char c) {
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') ||
           others.find(c) != std::string_view::npos;
  });
}

bool is_plain_s3_text(std::string_view text, size_t most) {
  return text.size() <= most && is_utf8(text) &&
         std::ranges::none_of(bytes_of(text), [](uint8_t byte) { return byte < ' ' || byte == 0x7f; });
}

// Servers and proxies rewrite a path with an empty part, "." or "..". `path` must begin and end with '/'.
bool has_only_named_parts(std::string_view path) {
  return path.find("//") == path.npos && path.find("/./") == path.npos && path.find("/../") == path.npos;
}

// Removes the first '/' and what follows from `text`, and returns that as a path that ends with '/'.
std::string take_url_path(std::string_view& text) {
  const size_t slash = std::min(text.find('/'), text.size());
  std::string path(text.substr(slash));
  text = text.substr(0, slash);
  if (!path.ends_with('/')) path += '/';
  return path;
}

void parse_s3_location(std::string_view location, S3Address& result) {
  if (!location.starts_with("s3://")) {
    fail(Failure::usage, "a vault is in a bucket or a folder. Give s3://BUCKET/PREFIX, or an absolute path.");
  }
  location.remove_prefix(5);
  const std::string path = take_url_path(location);
  if (!is_s3_word(location, ".-_", 255) || location.size() < 3 || !is_s3_word(location.substr(0, 1), "", 1)) {
    fail(Failure::usage,
         "the bucket's name is malformed. Give s3://BUCKET/PREFIX, where BUCKET has three or more letters, digits, "
         "'.', '-' or '_'. A server's address goes after --endpoint.");
  }
  if (!is_plain_s3_text(path, 512) || !has_only_named_parts(path)) {
    fail(Failure::usage,
         "the prefix after the bucket's name is malformed. Give up to 500 bytes of UTF-8, with no control characters, "
         "and no part that is empty, '.' or '..'.");
  }
  result.bucket = location;
  result.prefix = path.substr(1);
}

bool is_url_host(const std::string& host) {
  if (!host.starts_with('[') || !host.ends_with(']')) return is_s3_word(host, ".-_", 253);
  const std::string inside = host.substr(1, host.size() - 2);
  in6_addr ignored{};
  return is_s3_word(inside, ":.", 45) && inet_pton(AF_INET6, inside.c_str(), &ignored) == 1;
}

void parse_s3_endpoint(std::string_view endpoint, S3Address& result) {
  const auto require = [](bool holds) {
    if (holds) return;
    fail(Failure::usage,
         "the endpoint is malformed. Give --endpoint https://HOST[:PORT] or http://HOST[:PORT], with no user, "
         "password or query.");
  };
  const size_t scheme_end = endpoint.find("://");
  require(scheme_end != endpoint.npos);
  result.scheme = lowercase(endpoint.substr(0, scheme_end));
  require(result.scheme == "http" || result.scheme == "https");
  endpoint.remove_prefix(scheme_end + 3);
  const std::string path = take_url_path(endpoint);
  require(is_s3_word(path, "/.-_~", 255) && has_only_named_parts(path));
  result.bucket_path = path + result.bucket;

  const uint16_t usual_port = result.scheme == "https" ? 443 : 80;
  uint16_t port = usual_port;
  if (const size_t colon = endpoint.rfind(':'); colon != endpoint.npos && !endpoint.ends_with(']')) {
    const char* end = endpoint.data() + endpoint.size();
    const auto parsed = std::from_chars(endpoint.data() + colon + 1, end, port);
    require(parsed.ec == std::errc() && parsed.ptr == end && port != 0);
    endpoint = endpoint.substr(0, colon);
  }
  result.host = lowercase(endpoint);
  require(is_url_host(result.host));
  if (port != usual_port) result.host += fmt::format(":{}", port);
}

void choose_amazon_host(S3Address& result) {
  result.scheme = "https";
  result.host = fmt::format("s3.{}.amazonaws.com{}", result.region, result.region.starts_with("cn-") ? ".cn" : "");
  // Amazon's certificate covers one more label, so a name with a dot has to go in the path.
  if (is_s3_word(result.bucket, "-", 63) && result.bucket == lowercase(result.bucket)) {
    result.host = result.bucket + "." + result.host;
  } else {
    result.bucket_path = "/" + result.bucket;
  }
}

void require_s3_credentials(const Credentials& credentials) {
  if (credentials.access_key.empty() || credentials.secret_key.empty()) {
    fail(Failure::usage, "a bucket needs an access key and a secret. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.");
  }
  if (!is_plain_s3_text(credentials.access_key, 1024) || !is_plain_s3_text(credentials.secret_key, 1024) ||
      credentials.access_key.find_first_of(" ,") != std::string::npos) {
    fail(Failure::usage,
         "the access key or the secret is too long, or has a character that it cannot have, such as a line break. "
         "Copy them again.");
  }
}

}  // namespace

bool is_valid_s3_region(std::string_view region) { return is_s3_word(region, "-_", 63); }

S3Address parse_s3_address(const StoreAddress& address) {
  S3Address result;
  parse_s3_location(address.location, result);
  result.region = address.region.empty() ? "us-east-1" : address.region;
  if (!is_valid_s3_region(result.region)) {
    fail(Failure::usage, "the region is malformed. Give letters, digits and '-', as in --region eu-west-1.");
  }
  if (address.endpoint.empty()) {
    choose_amazon_host(result);
  } else {
    parse_s3_endpoint(address.endpoint, result);
  }
  require_s3_credentials(address.credentials);
  return result;
}

}  // namespace vmroam
