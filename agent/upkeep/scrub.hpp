// Finds damaged blocks before anybody needs them.
#pragma once

#include "agent/replication/replication.hpp"

namespace vmroam {

// Reads the whole store slowly, every `scrub_every`, which sets aside what is damaged. It also reads again what has
// been set aside. It lives on the loop.
class Scrub {
 public:
  Scrub(Loop& loop, const Config& config, Store& store, Replication& replication);

  // Schedules a pass by `scrub_every`. Call it when the config has changed.
  void follow_config();

  // Fires when a pass begins, which is the time to check the files that hold no blocks.
  Signal<> pass_began;

 private:
  void step();

  Loop& loop_;
  const Config& config_;
  Store& store_;
  Replication& replication_;
  bool reading_ = false;
  // A pass begins anywhere and wraps round, so that a machine that is never up for long still covers all.
  Piece next_;
  uint64_t bytes_left_ = 0;
  Timer timer_;
};

}  // namespace vmroam
