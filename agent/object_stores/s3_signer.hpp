// Signs requests by AWS Signature Version 4. libcurl 7.88 signs several ordinary ones wrongly. Any thread may use it.
#pragma once

#include <ctime>
#include <map>
#include <string>

#include "agent/object_stores/object_store.hpp"

namespace vmroam {

struct S3Request {
  std::string method;
  std::string path;                              // It is percent-encoded.
  std::string query{};                           // It comes from s3_query().
  std::map<std::string, std::string> headers{};  // Their names are in lower case, and "host" is one.
  std::string payload_hash{};                    // It comes from sha256_hex().
};

std::string sha256_hex(ByteView data);
// Returns a query in the one form that a signature covers.
std::string s3_query(const std::map<std::string, std::string>& parameters);
// Returns the request's headers, and those that sign it as of `now`.
std::map<std::string, std::string> signed_s3_headers(const S3Request& request, const Credentials& credentials,
                                                     const std::string& region, std::time_t now);

}  // namespace vmroam
