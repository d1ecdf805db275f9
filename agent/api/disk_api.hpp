// Using and changing a VM's disks while it has no guest. core_api.hpp says how it may be used.
//
// The calls that take `may_lose_memory` make this machine the primary, and throw if the VM is in use. They give up its
// saved memory, which belongs to the disks as they were; without `may_lose_memory` they throw if it has any.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class DiskApi : public CoreApi {
 public:
  explicit DiskApi(const CoreApi& api) : CoreApi(api) {}
  using LayoutChange = std::function<void(Layout&)>;

  // Returns the export group under which the VM is attached here for writing, or "".
  std::string attachment(VmId vm) const;
  // Waits a second at most for the VM's newest map.
  void await_current(VmId vm, Reporter& reporter) const;
  // Serves the disks for writing, unless they are served so already, and returns their export group.
  std::string attach(VmId vm, bool may_lose_memory) const;
  // Serves the disks of a pinned checkpoint for reading, and returns their export group.
  std::string attach_read_only(VmId vm, const CheckpointPtr& checkpoint) const;
  // True if a client is connected to any of the VM's attachments.
  bool has_clients(VmId vm) const;
  // Ends all of them, and cuts their clients off.
  void detach(VmId vm) const;

  // Changes the layout. Throws unless the VM's definition is still `definition`.
  void change_layout(VmId vm, const std::string& definition, bool may_lose_memory, const LayoutChange& change) const;
  // Writes zeroes over those of `pieces` that the VM still uses.
  void zero(VmId vm, const std::vector<Piece>& pieces, bool may_lose_memory) const;

  // Opens the head for the agent's own writes to the Store, and returns the name of that run, which the calls below
  // take. Throws unless the VM's definition is still `definition`.
  std::string begin_filling(VmId vm, const std::string& definition, bool may_lose_memory) const;
  // Throws if that run has ended because the VM was taken for other work.
  void require_filling(VmId vm, const std::string& run) const;
  // Changes the layout within that run, or throws in the same way.
  void change_while_filling(VmId vm, const std::string& run, const LayoutChange& change) const;
  // Ends that run if it is still there, and drops any volume that counts as saved memory.
  void end_filling(VmId vm, const std::string& run) const;
};

}  // namespace vmroam
