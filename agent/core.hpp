// The agent without its sockets, libvirt and threads: all that the simulation runs too. It lives on the loop.
#pragma once

#include "agent/mobility/amendments.hpp"
#include "agent/mobility/views.hpp"
#include "agent/replication/upkeep.hpp"
#include "common/fleet/gossip.hpp"
#include "common/fleet/identity.hpp"

namespace vmroam {

struct CoreLimits {
  uint64_t segment_bytes = StoreOptions().segment_bytes;
  RetentionLimits retention;
};

struct Core {
  Core(Loop& loop, FileSystem& files, Transport& transport, const std::string& data_directory, const Identity& identity,
       Config initial_config, const CoreLimits& limits = {});

  Config config;
  Database database;
  Catalog catalog;
  Mesh mesh;
  Gossip gossip;
  Store store;
  HashIndex hashes;
  nbd::Exports exports;
  Replication replication;
  Upkeep upkeep;
  Runs runs;
  Views views;
  Handover handover;
  Amendments amendments;
};

}  // namespace vmroam
