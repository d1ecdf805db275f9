// The agent's state machines, each handed the parts that it uses. They live on the loop, and the simulation runs them
// too. Other threads reach them through agent/api, and use only `store`, `hashes` and `exports` directly.
#pragma once

#include "agent/links/channels.hpp"
#include "agent/links/last_heard.hpp"
#include "agent/mobility/amendments.hpp"
#include "agent/mobility/fast_forward.hpp"
#include "agent/mobility/final_sync.hpp"
#include "agent/mobility/phases.hpp"
#include "agent/mobility/takeover.hpp"
#include "agent/status/deliveries.hpp"
#include "agent/transfer/block_server.hpp"
#include "agent/transfer/peer_source.hpp"
#include "agent/upkeep/eviction.hpp"
#include "agent/upkeep/scrub.hpp"
#include "agent/upkeep/store_upkeep.hpp"
#include "agent/upkeep/trash.hpp"
#include "agent/vault_links/source.hpp"
#include "common/fleet/identity.hpp"
#include "common/link/gossip.hpp"

namespace vmroam {

struct CoreLimits {
  uint64_t segment_bytes = StoreOptions().segment_bytes;
  RetentionLimits retention;
  uint64_t reserve_bytes = 40 * kMiB;  // room to move one segment, and to save the index
};

// The tables of agent.db.
Schema agent_schema();

struct Core {
  Core(SharedLoop& loop, FileSystem& files, Transport& transport, const std::string& data_directory,
       const Identity& identity, Config initial_config, const CoreLimits& limits = {}, VaultHost* vault_host = nullptr,
       Task restart = {});

  Config config;
  Reserve reserve;
  RecordDatabase database;
  Catalog catalog;
  Mesh mesh;
  Gossip gossip;
  LastHeard last_heard;
  Store store;
  HashIndex hashes;
  nbd::Exports exports;
  Links links;
  BulkMessages bulk_messages;
  Channels channels;
  BlockServer block_server;
  MapExchange maps;
  PeerSource peers;
  Vaults vaults;
  VaultSource vault_source;
  Fetcher fetcher;
  Replication replication;
  VaultUploads vault_uploads;
  BlockLocator locator;
  Deliveries deliveries;
  StoreUpkeep upkeep;
  Runs runs;
  Views views;
  Parking parking;
  Handover handover;
  Phases phases;
  Takeover takeover;
  Amendments amendments;
  FastForward fast_forward;
  FinalSync final_sync;
  Eviction eviction;
  Trash trash;
  Scrub scrub;
};

}  // namespace vmroam
