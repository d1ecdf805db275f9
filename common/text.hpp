// Text that people type and read.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/bytes.hpp"

namespace vmroam {

constexpr size_t kMaxNameLength = 48;

// A name of a VM, machine or disk is safe as a file name, an option's value and in a terminal.
bool is_valid_name(std::string_view name);
void require_valid_name(std::string_view what, std::string_view name);

// Replaces what could steer a terminal, and what is not UTF-8.
std::string printable(std::string_view text);

bool is_utf8(std::string_view text);

// Turns a file as an editor saved it (byte-order mark, UTF-16, CRLF) into plain UTF-8.
std::string plain_utf8(std::string_view file);

std::string lowercase(std::string_view text);
std::string_view trimmed(std::string_view text);
std::string joined(const std::vector<std::string>& words, std::string_view separator = ", ");
std::string hex(ByteView bytes);
std::string percent_encoded(std::string_view text);
std::string percent_decoded(std::string_view text);
bool is_nbd_uri(std::string_view location);

// " Did you mean 'x'?" if one of `known` is close to `typed`, and otherwise "".
std::string suggestion(std::string_view typed, const std::vector<std::string>& known);

}  // namespace vmroam
