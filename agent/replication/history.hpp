// One VM's automatic checkpoints: complete ones that this machine goes on pinning, thinned with age and bounded in
// space. They stay on this machine. It lives on the loop.
#pragma once

#include "agent/replication/replica.hpp"

namespace vmroam {

// The names of automatic checkpoints begin so.
constexpr std::string_view kAutomaticPrefix = "auto-";

class History {
 public:
  History(const Services& services, Replica& replica);

  // By name, oldest first.
  std::vector<std::pair<std::string, CheckpointPtr>> checkpoints() const;
  // Returns false if there is none of that name.
  bool erase(const std::string& name);

  void wake() { alarm_.soon(); }

 private:
  void step();
  void take(const CheckpointPtr& complete);
  void bound_space(const CheckpointPtr& complete);
  static uint64_t bytes_between(const Checkpoint& older, const Checkpoint& newer);

  const Services services_;
  Replica& replica_;
  CheckpointId considered_, bounded_;
  WallTime last_taken_;
  Instant next_bounding_;
  std::map<std::pair<CheckpointId, CheckpointId>, uint64_t> costs_;
  Alarm alarm_;
};

}  // namespace vmroam
