// Checks and conversions for text that people type and read.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/bytes.hpp"

namespace vmroam {

constexpr size_t kMaxNameLength = 48;

// Returns whether a VM, machine or disk may have this name. A valid name is safe as a file name, as an option's value
// and in a terminal.
bool is_valid_name(std::string_view name);
// Throws a usage error unless the name is valid. `what` is the thing that it would name, such as "a VM".
void require_valid_name(std::string_view what, std::string_view name);

// Returns `text` with '?' in place of what could steer a terminal, and of what is not UTF-8.
std::string printable(std::string_view text);

// Returns whether `text` is UTF-8 with no C1 control characters.
bool is_utf8(std::string_view text);

// Turns a file as an editor saved it (byte-order mark, UTF-16, CRLF) into plain UTF-8.
std::string plain_utf8(std::string_view file);

// Returns `text` with its ASCII letters in lower case.
std::string lowercase(std::string_view text);
// Returns `text` without the white space at either end.
std::string_view trimmed(std::string_view text);
// Returns the words with `separator` between them.
std::string joined(const std::vector<std::string>& words, std::string_view separator = ", ");
// Returns two lower-case hexadecimal digits for each byte.
std::string hex(ByteView bytes);
// These convert to and from base 32, in lower case with no padding. Wrong characters give wrong bytes, which the caller
// finds by encoding them again.
std::string to_base32(std::string_view bytes);
std::string from_base32(std::string_view text);
// These add and remove a URI's %XX escapes. Encoding keeps '/'. Decoding keeps %00 and malformed escapes as they are.
std::string percent_encoded(std::string_view text);
std::string percent_decoded(std::string_view text);
// Returns whether `location` is a URI such as nbd:// or nbd+unix://, and not a path.
bool is_nbd_uri(std::string_view location);

// Returns " Did you mean 'x'?" if one of `known` is close to `typed`, and otherwise "".
std::string suggestion(std::string_view typed, const std::vector<std::string>& known);

}  // namespace vmroam
