// Keeps a cache within `max_space`. It lives on the loop.
//
// A block goes only after a full replica has just confirmed, to this machine, that a durable complete checkpoint of its
// own has it. A machine confirms that only while it is no cache, and durably becomes one before it asks for any
// confirmation. So of two that try at once neither gets one, and the last full replica never does.
#pragma once

#include "agent/replication/replication.hpp"

namespace vmroam {

class Eviction {
 public:
  Eviction(Loop& loop, const Config& config, Catalog& catalog, Mesh& mesh, const Links& links, Store& store,
           Replication& replication);

  // Takes the role that the config asks for. The last full replica stays one, whatever its config says.
  void follow_config();
  // Becomes a cache if a full replica in reach agrees to stay one. Otherwise `done` gets an error. It may be called at
  // once.
  void become_cache(const std::function<void(const Outcome&)>& done);
  // Returns why a cache is larger than it should be, or "".
  const std::string& trouble() const { return trouble_; }

 private:
  using Confirmations = std::map<VmId, CheckpointId>;

  void set_role(bool is_cache);
  void become_full_replica();
  std::vector<MachineId> full_replicas_in_reach() const;
  void ask(VmId vm, std::vector<MachineId> peers, const std::function<void(const std::optional<Mark>&)>& done);
  void step();
  void gather(std::vector<VmId> vms, Confirmations confirmations);
  void evict(const Confirmations& confirmations);
  uint64_t budget_bytes() const;

  Loop& loop_;
  const Config& config_;
  Catalog& catalog_;
  Mesh& mesh_;
  const Links& links_;
  Store& store_;
  Replication& replication_;
  bool busy_ = false;
  std::string trouble_;
  Timer timer_;
};

}  // namespace vmroam
