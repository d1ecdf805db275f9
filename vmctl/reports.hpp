// Turns a command's result into the lines that people read. A function throws if the result lacks a field. The caller
// must make the text printable().
#pragma once

#include "common/link/control_protocol.hpp"

namespace vmroam {

std::string peers_text(const Json& result);
// Describes one peer, for `peer set`.
std::string peer_text(const Json& peer);
std::string list_text(const Json& result);
// Describes the machine, or one VM.
std::string status_text(const Json& result);
std::string blocks_text(const Json& result);
std::string set_text(const Json& result);
std::string disks_text(const Json& result);
// Lists snapshots, or branches.
std::string labels_text(const Json& result);
std::string export_text(const Json& result);
std::string delete_text(const Json& result);
std::string repair_text(const Json& result);
std::string verify_text(const Json& result);
std::string doctor_text(const Json& result);
std::string config_text(const Json& result);

}  // namespace vmroam
