// libvirt's save files: a header, the domain's XML, and QEMU's migration stream.
#pragma once

#include <optional>
#include <string>

#include "common/bytes.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {

// Returns all of a save file that comes before the stream.
Bytes save_file_header(const std::string& xml);

// What libvirt's managed save has left. virt-manager makes one, and so does a session's libvirt at a shutdown.
struct ManagedSave {
  std::string xml;
  bool was_running = false;
  Descriptor stream;  // It is open at the start of the migration stream.

  // Opens a domain's managed save. Returns nothing unless there is one of this run that is whole and not compressed.
  // Only a session's libvirt lets us read it.
  static std::optional<ManagedSave> open(const std::string& domain, const std::string& run);
};

}  // namespace vmroam
