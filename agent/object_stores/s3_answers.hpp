// Parses what an S3 server answers, which is not trusted. Any thread may use it.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "agent/object_stores/object_store.hpp"

namespace vmroam {

struct S3ListPage {
  std::vector<ListedObject> objects;
  std::string next_token;  // It is empty on the last page.
};

// Parses a page of ListObjectsV2, or returns nothing if `xml` is not one. It keeps the keys that are `prefix` and then
// an object's name, and takes the prefix off.
std::optional<S3ListPage> parse_s3_list(std::string_view xml, std::string_view prefix);

// The server's own words, which are not yet safe to print.
struct S3Error {
  std::string code;
  std::string message;
  std::string region;
};

// Parses the body of a refusal. What it lacks stays empty.
S3Error parse_s3_error(std::string_view xml);

struct ContentRange {
  uint64_t first = 0;
  uint64_t last = 0;
  std::optional<uint64_t> object_bytes;
};

// Parses a Content-Range header, "bytes FIRST-LAST/SIZE", or returns nothing if it is malformed.
std::optional<ContentRange> parse_content_range(std::string_view header);

}  // namespace vmroam
