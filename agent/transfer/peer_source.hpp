// Other agents as a source of blocks: the asking side of the protocol that BlockServer answers. It lives on the loop.
#pragma once

#include "agent/links/bulk_messages.hpp"
#include "agent/store/hash_index.hpp"
#include "agent/store/store.hpp"
#include "agent/transfer/block_source.hpp"

namespace vmroam {

class PeerSource final : public BlockSource {
 public:
  PeerSource(Loop& loop, const Catalog& catalog, Mesh& mesh, MapExchange& maps, Links& links,
             const BulkMessages& bulk_messages, Store& store, HashIndex& hashes);

  bool has_holder(MachineId holder) const override { return catalog_.member(holder) != nullptr; }
  std::vector<Holder> holders() const override;
  // The reports include this machine's own.
  std::vector<const Report*> reports(VmId vm) const override { return catalog_.reports(vm); }
  std::vector<Neighbour> holders_in_reach(VmId vm) const override { return links_.neighbours(vm); }
  std::vector<MachineId> holders_heard_since(Instant since) const override;
  const Report* newest_map(VmId vm, const Mark& have) const override {
    return catalog_.report(vm, maps_.best_to_follow(vm, have));
  }
  HolderLink link_to(MachineId holder) const override;
  void fetch(const FetchRequest& wanted, Done done) override;
  void fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                 MapExchange::Done done, const CheckpointId& wanted) override;
  void keep(MachineId holder, VmId vm, const CheckpointId& checkpoint, Kept done) override;

 private:
  struct Request;
  using RequestPtr = std::shared_ptr<Request>;

  void send(const RequestPtr& request);
  void take(const Incoming& incoming);
  void take_hashes(const RequestPtr& request, const Incoming& incoming);
  void take_data(const RequestPtr& request, const Incoming& incoming);
  Instant deadline_of(const Request& request) const;
  void expire();

  Loop& loop_;
  const Catalog& catalog_;
  Mesh& mesh_;
  MapExchange& maps_;
  const Links& links_;
  const BulkMessages& bulk_messages_;
  Store& store_;
  HashIndex& hashes_;
  uint64_t last_id_;
  std::map<uint64_t, RequestPtr> awaited_;
  std::map<MachineId, Instant> last_miss_replies_;
  Timer timer_;
};

}  // namespace vmroam
