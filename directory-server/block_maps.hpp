// Follows and saves each VM's latest checkpoint: its definition, and the version of each block. With the members'
// reports, that gives each block's owner and holders, and a machine that wakes up alone learns here what it lacks. It
// lives on the loop.
#pragma once

#include "common/link/map_exchange.hpp"
#include "directory-server/map_file.hpp"

namespace vmroam {

class BlockMaps {
 public:
  // Loads the maps from `path`, and starts to follow and serve them.
  BlockMaps(Loop& loop, FileSystem& files, const std::string& path, Catalog& catalog, Mesh& mesh);

  // Returns the VM's newest checkpoint that it offers, or null. That is saved, unless the VM is being written.
  CheckpointPtr latest(VmId vm) const;
  // Saves what it has. The loop must have stopped.
  void finish();

 private:
  using Checkpoints = MapFile::Checkpoints;

  void load();
  void step();
  bool can_save_later() const;
  void save();
  void offer(const Checkpoints& checkpoints, Duration pause);
  void follow(VmId vm);
  void publish();

  Loop& loop_;
  Catalog& catalog_;
  MapFile file_;
  MapExchange exchange_;
  Checkpoints fetched_, offered_, saved_;
  std::set<VmId> following_;
  bool is_file_busy_ = false;
  Instant next_round_, next_save_;
  Timer timer_;
};

}  // namespace vmroam
