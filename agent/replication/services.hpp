// The parts of the agent that the state machines of this folder use.
#pragma once

#include "agent/links/links.hpp"
#include "agent/transfer/fetcher.hpp"
#include "common/config/config.hpp"
#include "common/link/map_exchange.hpp"
#include "policies/retention.hpp"

namespace vmroam {

// All of it outlives them. Code outside this folder is handed its parts one by one.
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
