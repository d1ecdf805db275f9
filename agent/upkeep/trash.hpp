// Keeps this machine's copy of a deleted VM until its time is up or space runs short, so that it can be had back. It
// lives on the loop.
#pragma once

#include "agent/replication/replication.hpp"

namespace vmroam {

class Trash {
 public:
  Trash(Loop& loop, const RetentionLimits& retention, Catalog& catalog, Store& store, Replication& replication);

  // Returns whether it keeps deleted VMs now, which it does not on a cache, or while space is short.
  bool has_room() const;
  // Returns the deleted VMs of which this machine still has a copy, the last deleted first.
  std::vector<const VmRecord*> contents() const;
  // Has every machine drop its copy of a deleted VM.
  void purge(VmId vm);

 private:
  void step();

  Loop& loop_;
  const RetentionLimits retention_;
  Catalog& catalog_;
  Store& store_;
  Replication& replication_;
  Timer timer_;
};

}  // namespace vmroam
