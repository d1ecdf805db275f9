// A VM's snapshots, branches and automatic checkpoints. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class HistoryApi : public CoreApi {
 public:
  explicit HistoryApi(const CoreApi& api) : CoreApi(api) {}

  // Returns an id for a new snapshot.
  LabelId new_label_id() const;
  // Names a checkpoint of all that is written so far. This machine must be the primary. The same id counts once.
  void snapshot(VmId vm, LabelId id, const std::string& name) const;
  // Deletes a snapshot or a branch on every machine, unless it has grown beyond `seen` since the user looked at it.
  void erase_label(VmId vm, LabelId id, const Mark& seen) const;
  // Makes the VM what it was at `source`, which is pinned and all here. What it is now stays, under the name `kept`.
  // This machine must be the primary.
  void rewind(VmId vm, const CheckpointPtr& source, const Label& kept) const;

  // Returns this machine's automatic checkpoints by name, the oldest first.
  std::vector<std::pair<std::string, CheckpointPtr>> automatic(VmId vm) const;
  // Drops one of them. Returns false if there is none of that name.
  bool erase_automatic(VmId vm, const std::string& name) const;

  // Gives a notice for each branch that the user has not looked at on any machine: it holds work that they may miss.
  void announce_new_branches(VmId vm, Reporter& reporter) const;
  // Ends those notices for one branch. It never throws, so that looking works on a full disk.
  void note_branch_seen(VmId vm, const std::string& name) const;
};

}  // namespace vmroam
