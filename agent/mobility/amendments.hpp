// Changes to a VM that only its primary can make, and that any machine may ask it for. It lives on the loop.
#pragma once

#include "agent/mobility/handover.hpp"

namespace vmroam {

namespace wire {
class Amend;
}

// Returns the change that puts `definition` in the place of `original`.
wire::Amend replacement(const std::string& definition, const std::string& original);

class Amendments {
 public:
  Amendments(Catalog& catalog, Mesh& mesh, Store& store, Replication& replication, Runs& runs, Handover& handover);

  // Calls `done` once the change is durable. Making the same change twice is harmless.
  void apply(const wire::Amend& change, const Handover::Done& done);

  // Names a checkpoint of all that is written so far, and calls `done` once both are durable. The same id counts once.
  void snapshot(VmId vm, LabelId id, const std::string& name, const Handover::Done& done);
  // Makes the VM what it was at `source`, which is pinned and all here. What it is now stays, under the name `kept`.
  void rewind(VmId vm, const CheckpointPtr& source, const Label& kept, const Handover::Done& done);

 private:
  Replica& require_primary(VmId vm);
  void require_free(VmId vm, const std::string& name) const;
  void add_label(VmId vm, LabelId id, Label label);

  Catalog& catalog_;
  Store& store_;
  Replication& replication_;
  Runs& runs_;
  Handover& handover_;
};

}  // namespace vmroam
