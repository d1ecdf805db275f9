// Fixed checkpoints that this machine is reading. Our report names them, so that holders keep their blocks.
// It lives on the loop.
#pragma once

#include "agent/mobility/runs.hpp"

namespace vmroam {

class Views {
 public:
  // Serves again what the last agent served.
  Views(Loop& loop, Catalog& catalog, Store& store, Replication& replication, nbd::Exports& exports);

  // Keeps a checkpoint readable until the result is given to release(), or the agent stops.
  std::string pin(VmId vm, const CheckpointPtr& checkpoint);
  // Does the same for the checkpoint that a takeover is about to begin from, across restarts. After the takeover, the
  // pin ends by itself when all machines have come over and their branches are whole: those may need any block of it.
  std::string pin_as_base(VmId vm, const CheckpointPtr& checkpoint);
  // Ends a pin that one of those two has returned.
  void release(VmId vm, const std::string& pin);

  // Serves its disks read-only, across restarts too. Returns the export group, which is the same for the same
  // checkpoint.
  std::string attach(VmId vm, const CheckpointPtr& checkpoint);
  // Ends all of the VM's read-only exports, and cuts their clients off.
  void detach_all(VmId vm);
  // Returns their export groups, the oldest first.
  std::vector<std::string> groups(VmId vm) const;
  // Returns whether a client is connected to any of them.
  bool is_in_use(VmId vm) const;

 private:
  void serve(VmId vm, const std::string& group, const CheckpointPtr& checkpoint);
  void make_room(VmId vm);
  void release_bases(VmId vm);
  void detach(VmId vm, const std::string& group);
  void announce(VmId vm);

  Loop& loop_;
  Catalog& catalog_;
  Store& store_;
  Replication& replication_;
  nbd::Exports& exports_;
  std::map<VmId, std::vector<std::string>> groups_;  // the oldest first
  std::set<VmId> with_bases_;
  Timer timer_;
};

}  // namespace vmroam
