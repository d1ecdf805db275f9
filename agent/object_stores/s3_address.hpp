// Checks the address of a bucket, and works out where its requests go. Any thread may use it.
#pragma once

#include <string>
#include <string_view>

#include "agent/object_stores/object_store.hpp"

namespace vmroam {

struct S3Address {
  std::string bucket;
  std::string prefix;  // It is empty, or ends with '/'.
  std::string region;
  std::string scheme;       // It is "http" or "https".
  std::string host;         // It has the port too, unless that is the scheme's usual one.
  std::string bucket_path;  // It is what comes before "/KEY" in a URL, and empty if the host names the bucket.
};

// Throws a usage error if any part is malformed, the credentials included. The error repeats no part, since a secret
// may have been typed in the wrong place.
S3Address parse_s3_address(const StoreAddress& address);

bool is_valid_s3_region(std::string_view region);

}  // namespace vmroam
