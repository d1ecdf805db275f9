// The background pull of one VM: carries out what policies/schedule decides. It lives on the loop.
//
// A transfer aims at a source's complete checkpoint, which that source pins until we have it. So we reach a complete
// checkpoint however fast the guest writes. Where no source has a newer complete one, and on the machine that runs the
// VM, we fetch what we can of the latest.
#pragma once

#include "agent/replication/usage_log.hpp"
#include "policies/holders.hpp"

namespace vmroam {

class Puller {
 public:
  Puller(const Services& services, Replica& replica, UsageLog& usage);

  // Pulls at once and on any link until `goal` is complete here, or until nobody has renewed the request for a while.
  void pull_now(const Mark& goal);
  // Fetches first what the VM is likely to read: as it boots, or as it goes on from where it was.
  void prefetch(bool booting);

  // Returns whom to fetch snapshots and branches from now, given that none of their blocks has come for `idle_for`.
  std::vector<Neighbour> label_sources(Duration idle_for) const;
  // Returns the machine of our site that fetches over the WAN, or none.
  MachineId current_gateway() const { return site_gateway(lag_, services_.fetcher.holders_in_reach(replica_.vm())); }

  // Makes it go on soon from where it was.
  void wake() { timer_.soon(); }
  // Makes it go through the missing blocks again. Call it when something may be fetchable that was not before.
  void look_again();

  // Fires on each pull_now().
  Signal<> pull_requested;

 private:
  // When the transfer last made progress.
  struct TransferProgress {
    Instant at;
    uint64_t missing_bytes = 0;
    bool refused = false;  // A source has refused a block since then.
  };

  void step();
  Lag observe(const VmRecord& record, const std::vector<Neighbour>& neighbours);
  bool refuses_next(const Neighbour& source) const;
  bool has_stalled(const std::vector<Neighbour>& sources);
  bool manage_transfer(const VmRecord& record, const std::vector<Neighbour>& sources);
  bool pull_hot(const Holders& holders, const std::vector<Neighbour>& sources);
  void pull_rest(const Holders& holders, const std::vector<Neighbour>& sources);
  bool offer(const Holders& holders, const std::vector<Neighbour>& sources, const Neighbour& source, const Piece& piece,
             FetchBatch& batch) const;

  const Services services_;
  Replica& replica_;
  UsageLog& usage_;

  Lag lag_;
  Mark eager_goal_;
  Instant eager_until_;
  CheckpointId seen_latest_, seen_complete_;
  Instant last_change_;
  Instant behind_since_ = kNever;
  std::optional<Report> gateway_report_;
  Instant gateway_active_;

  bool asking_ = false;
  Instant next_ask_, transfer_began_;
  TransferProgress progress_;
  Neighbour transfer_source_;
  bool source_has_all_ = false;

  std::optional<bool> prefetch_booting_;
  std::deque<SectorRange> hot_;
  std::map<MachineId, Sector> cursors_;  // They say how far we have looked through the goal for each source.
  Sector requested_before_ = 0;          // No source need look at what is on its way from another.
  bool look_again_ = false;
  Instant next_look_;

  Timer timer_;
  Lifetime lifetime_;
};

}  // namespace vmroam
