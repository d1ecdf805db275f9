// One VM's automatic checkpoints: complete ones that this machine goes on pinning, thinned with age and bounded in
// space. They stay on this machine. It lives on the loop.
//
// The bound alone would drop them all when much of the disk is overwritten, which is when they are wanted. So while
// there is room, those beyond it stay for a week after they were superseded.
#pragma once

#include "agent/replication/replica.hpp"

namespace vmroam {

// The names of automatic checkpoints begin so.
constexpr std::string_view kAutomaticPrefix = "auto-";

class History {
 public:
  History(const Services& services, Replica& replica);

  // Returns the automatic checkpoints with their names, oldest first.
  std::vector<std::pair<std::string, CheckpointPtr>> checkpoints() const;
  // Unpins one of them. Returns false if there is none of that name.
  bool erase(const std::string& name);

  // Makes it see soon whether a checkpoint should be taken or dropped.
  void wake() { timer_.soon(); }
  // Applies `history_space` again. Call it when the config has changed.
  void follow_config() {
    bounded_ = {};
    wake();
  }

 private:
  using Kept = std::vector<std::pair<std::string, CheckpointPtr>>;
  using Costs = std::map<std::pair<CheckpointId, CheckpointId>, uint64_t>;

  void step();
  void review(const CheckpointPtr& complete);
  bool is_measured(const CheckpointPtr& complete);
  void take(const CheckpointPtr& complete);
  void thin();
  std::set<WallTime> before_mass_changes(const Kept& kept);
  // Drops what takes too much space. Returns true if some are kept beyond the bound.
  bool bound_space(const CheckpointPtr& complete);
  // Returns what those from `first` on cost, beside `complete`.
  uint64_t cost_of(const Kept& kept, size_t first, const Checkpoint& complete);
  uint64_t cost_between(const Checkpoint& older, const Checkpoint& newer);

  const Services services_;
  Replica& replica_;
  CheckpointId considered_, bounded_;
  WallTime last_taken_;
  Instant next_bounding_;
  Costs costs_;
  bool must_thin_ = false;
  bool is_measuring_ = false;
  Timer timer_;
  Lifetime lifetime_;
};

}  // namespace vmroam
