// Answers peers' fetches from the store: the version that was named, or nothing. It lives on the loop.
#pragma once

#include "agent/links/bulk_messages.hpp"
#include "agent/store/store.hpp"

namespace vmroam {

// A fetch that asks for more than this is refused.
constexpr uint64_t kMaxFetchBytes = 2 * kMiB;

class BlockServer {
 public:
  BlockServer(Loop& loop, Mesh& mesh, BulkMessages& bulk_messages, Store& store);

  // Returns how fast blocks have lately been served to `peer`.
  double bytes_per_second(MachineId peer) const;

 private:
  struct Job;

  void accept(const Incoming& incoming);
  void start_jobs();
  void finish(Job& job, const Outcome& error);

  Loop& loop_;
  Mesh& mesh_;
  BulkMessages& bulk_messages_;
  Store& store_;
  std::deque<std::shared_ptr<Job>> background_;
  size_t background_running_ = 0;
  std::map<MachineId, uint64_t> accepted_bytes_;
  std::map<MachineId, RateMeter> rates_;
};

}  // namespace vmroam
