#include "agent/object_stores/s3_answers.hpp"

#include <charconv>
#include <pugixml.hpp>

#include "agent/object_stores/object_names.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

std::optional<uint64_t> s3_number_in(std::string_view text) {
  uint64_t number = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, number);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  return number;
}

pugi::xml_node s3_root(pugi::xml_document& document, std::string_view xml, const char* name) {
  if (!document.load_buffer(xml.data(), xml.size(), pugi::parse_default, pugi::encoding_utf8)) return {};
  return document.child(name);
}

}  // namespace

std::optional<S3ListPage> parse_s3_list(std::string_view xml, std::string_view prefix) {
  pugi::xml_document document;
  const pugi::xml_node root = s3_root(document, xml, "ListBucketResult");
  if (!root) return std::nullopt;
  S3ListPage page;
  for (const pugi::xml_node entry : root.children("Contents")) {
    const std::string_view key = entry.child_value("Key");
    if (!key.starts_with(prefix) || !is_object_name_part(key.substr(prefix.size()))) continue;
    const auto size = s3_number_in(trimmed(entry.child_value("Size")));
    if (!size) return std::nullopt;
    page.objects.push_back({std::string(key.substr(prefix.size())), *size});
  }
  if (root.child("IsTruncated").text().as_bool()) {
    page.next_token = root.child_value("NextContinuationToken");
    if (page.next_token.empty() || page.next_token.size() > 8 * kKiB) return std::nullopt;
  }
  return page;
}

S3Error parse_s3_error(std::string_view xml) {
  pugi::xml_document document;
  const pugi::xml_node root = s3_root(document, xml, "Error");
  return {std::string(trimmed(root.child_value("Code"))), std::string(trimmed(root.child_value("Message"))),
          std::string(trimmed(root.child_value("Region")))};
}

std::optional<ContentRange> parse_content_range(std::string_view header) {
  if (!header.starts_with("bytes ")) return std::nullopt;
  header.remove_prefix(6);
  const size_t dash = header.find('-');
  const size_t slash = header.find('/');
  if (slash == header.npos || dash > slash) return std::nullopt;
  const auto first = s3_number_in(header.substr(0, dash));
  const auto last = s3_number_in(header.substr(dash + 1, slash - dash - 1));
  const auto size = s3_number_in(header.substr(slash + 1));
  if (!first || !last || *last < *first) return std::nullopt;
  if (size ? *last >= *size : header.substr(slash + 1) != "*") return std::nullopt;
  return ContentRange{*first, *last, size};
}

}  // namespace vmroam
