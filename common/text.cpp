#include "common/text.hpp"

#include <iconv.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <numeric>

#include "common/error.hpp"

namespace vmroam {
namespace {

bool is_alphanumeric(char c) { return (c >= '0' && c <= '9') || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z'); }

// The length of the printable character that `text` starts with, or 0.
size_t printable_prefix(std::string_view text) {
  const ByteView bytes = bytes_of(text);
  const uint8_t lead = bytes[0];
  if (lead < 0x80) return (lead >= 0x20 && lead != 0x7f) || lead == '\n' ? 1 : 0;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  const size_t length = 2 + (lead >= 0xe0 ? 1 : 0) + (lead >= 0xf0 ? 1 : 0);
  if (bytes.size() < length) return 0;
  for (const uint8_t next : bytes.subspan(1, length - 1)) {
    if ((next & 0xc0) != 0x80) return 0;
  }
  return lead == 0xc2 && bytes[1] < 0xa0 ? 0 : length;
}

std::string from_utf16(std::string input, const char* encoding) {
  std::string output(input.size() * 2, '\0');
  char* from = input.data();
  char* to = output.data();
  size_t from_left = input.size();
  size_t to_left = output.size();
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) fail_system("read", encoding);
  iconv(converter, &from, &from_left, &to, &to_left);
  iconv_close(converter);
  if (from_left != 0) fail("the file begins as UTF-16 but does not go on so. Save it as UTF-8.");
  output.resize(output.size() - to_left);
  return output;
}

size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char c : a) {
    size_t diagonal = row[0]++;
    for (size_t i = 1; i < row.size(); ++i) {
      diagonal = std::exchange(row[i], std::min({row[i] + 1, row[i - 1] + 1, diagonal + (c == b[i - 1] ? 0 : 1)}));
    }
  }
  return row.back();
}

}  // namespace

bool is_valid_name(std::string_view name) {
  return !name.empty() && name.size() <= kMaxNameLength && is_alphanumeric(name[0]) &&
         std::ranges::all_of(name, [](char c) { return is_alphanumeric(c) || c == '-' || c == '_' || c == '.'; });
}

void require_valid_name(std::string_view what, std::string_view name) {
  if (is_valid_name(name)) return;
  fail(Failure::usage,
       "'{}' cannot be the name of {}. Use up to {} letters, digits, '-', '_' and '.', and begin with a letter or "
       "digit.",
       printable(name.substr(0, 2 * kMaxNameLength)), what, kMaxNameLength);
}

std::string printable(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    const size_t length = printable_prefix(text);
    result += length == 0 ? "?" : text.substr(0, length);
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return result;
}

bool is_utf8(std::string_view text) {
  for (size_t length = 0; !text.empty(); text.remove_prefix(length)) {
    length = bytes_of(text)[0] < 0x80 ? 1 : printable_prefix(text);
    if (length == 0) return false;
  }
  return true;
}

std::string plain_utf8(std::string_view file) {
  std::string text(file);
  if (file.size() >= 2 && (file.starts_with("\xff\xfe") || (file[0] != 0 && file[1] == 0))) {
    text = from_utf16(text, "UTF-16LE");
  } else if (file.size() >= 2 && (file.starts_with("\xfe\xff") || (file[0] == 0 && file[1] != 0))) {
    text = from_utf16(text, "UTF-16BE");
  }
  std::string_view rest = text;
  while (rest.starts_with("\xef\xbb\xbf")) rest.remove_prefix(3);
  std::string result;
  for (size_t i = 0; i < rest.size(); ++i) {
    if (rest[i] != '\r') {
      result += rest[i];
    } else if (i + 1 == rest.size() || rest[i + 1] != '\n') {
      result += '\n';
    }
  }
  return result;
}

std::string lowercase(std::string_view text) {
  std::string result(text);
  for (char& c : result) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  return result;
}

std::string_view trimmed(std::string_view text) {
  const size_t first = text.find_first_not_of(" \t\r\n");
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(" \t\r\n") - first + 1);
}

std::string joined(const std::vector<std::string>& words, std::string_view separator) {
  std::string result;
  for (const std::string& word : words) result.append(&word == words.data() ? "" : separator).append(word);
  return result;
}

std::string hex(ByteView bytes) {
  std::string result;
  for (const uint8_t byte : bytes) result += fmt::format("{:02x}", byte);
  return result;
}

constexpr std::string_view kBase32Digits = "abcdefghijklmnopqrstuvwxyz234567";

std::string to_base32(std::string_view bytes) {
  std::string text;
  uint32_t bits = 0;
  unsigned count = 0;
  for (const uint8_t byte : bytes_of(bytes)) {
    bits = bits << 8 | byte;
    for (count += 8; count >= 5; count -= 5) text += kBase32Digits[bits >> (count - 5) & 31];
  }
  if (count > 0) text += kBase32Digits[bits << (5 - count) & 31];
  return text;
}

std::string from_base32(std::string_view text) {
  std::string bytes;
  uint32_t bits = 0;
  unsigned count = 0;
  for (const char c : text) {
    bits = bits << 5 | (kBase32Digits.find(c) & 31);
    for (count += 5; count >= 8; count -= 8) bytes += static_cast<char>(bits >> (count - 8));
  }
  return bytes;
}

std::string percent_encoded(std::string_view text) {
  std::string result;
  for (const char c : text) {
    const bool plain = is_alphanumeric(c) || std::string_view("-._~/").find(c) != std::string_view::npos;
    result += plain ? std::string(1, c) : fmt::format("%{:02X}", static_cast<uint8_t>(c));
  }
  return result;
}

std::string percent_decoded(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    uint8_t byte = 0;
    const bool is_escape = text.size() >= 3 && text[0] == '%' &&
                           std::from_chars(text.data() + 1, text.data() + 3, byte, 16).ptr == text.data() + 3 &&
                           byte != 0;
    result += is_escape ? static_cast<char>(byte) : text[0];
    text.remove_prefix(is_escape ? 3 : 1);
  }
  return result;
}

bool is_nbd_uri(std::string_view location) {
  return location.starts_with("nbd") && location.find("://") < location.find('/') + 1;
}

std::string suggestion(std::string_view typed, const std::vector<std::string>& known) {
  const std::string wanted = lowercase(typed.substr(0, 2 * kMaxNameLength));
  size_t best_distance = std::min<size_t>(3, wanted.size() / 2) + 1;
  std::string best;
  for (const std::string& candidate : known) {
    const size_t distance = edit_distance(wanted, lowercase(candidate));
    if (distance < best_distance) {
      best_distance = distance;
      best = fmt::format(" Did you mean '{}'?", candidate);
    }
  }
  return best;
}

}  // namespace vmroam
