#pragma once

#include "agent/transfer/fetcher.hpp"
#include "common/config/config.hpp"
#include "common/link/map_exchange.hpp"
#include "policies/retention.hpp"

namespace vmroam {

// What the per-VM state machines share. All of it outlives them.
struct Services {
  Loop& loop;
  const Config& config;
  RecordDatabase& database;
  Catalog& catalog;
  Mesh& mesh;
  MapExchange& maps;
  Links& links;
  Fetcher& fetcher;
  Store& store;
  RetentionLimits retention;
};

}  // namespace vmroam
