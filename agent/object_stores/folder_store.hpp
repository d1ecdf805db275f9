// Keeps objects as files in a folder, which may be on a removable disk or a network share and may vanish at any time.
//
// It needs no links, locks, owners or modes, so FAT will do. A system call that hangs, as on a hard NFS mount, cannot
// be cancelled.
#pragma once

#include <memory>

#include "agent/object_stores/object_store.hpp"

namespace vmroam {

// Returns the store in the folder at an absolute path, without touching it yet.
std::shared_ptr<ObjectStore> open_folder_store(const std::string& path);

}  // namespace vmroam
