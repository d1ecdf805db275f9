#include "agent/core.hpp"

#include "agent/mobility/lost_store.hpp"

namespace vmroam {

Schema agent_schema() {
  return {2, std::string(Catalog::kSchema) + Links::kSchema + UsageLog::kSchema + Runs::kSchema + LastHeard::kSchema,
          LastHeard::kSchema};
}

Core::Core(Loop& loop, FileSystem& files, Transport& transport, const std::string& data_directory,
           const Identity& identity, Config initial_config, const CoreLimits& limits)
    : config(std::move(initial_config)),
      reserve(files, data_directory, limits.reserve_bytes),
      database(files, data_directory + "/agent.db", agent_schema()),
      catalog(loop, database, identity),
      mesh(loop, transport, catalog),
      gossip(loop, mesh, catalog),
      last_heard(loop, database, catalog, mesh),
      store(files, data_directory + "/store",
            {identity.self.id, loop.random(), loop.wall_time(), limits.segment_bytes, &reserve,
             last_reported_epoch(catalog)}),
      hashes(files, data_directory + "/store/hashes", store.log()),
      replication(loop, config, database, catalog, mesh, store, hashes, limits.retention),
      upkeep(loop, replication.services().links, store, hashes, reserve, limits.retention),
      runs(replication, exports),
      views(replication, exports),
      handover(replication, runs),
      takeover(replication, views),
      amendments(replication, runs, handover),
      fast_forward(replication, runs, handover),
      eviction(replication),
      trash(replication),
      scrub(replication) {
  end_terms_of_lost_store(catalog, store);
  scrub.pass_began.connect([this] {
    upkeep.check_index([](const Outcome&, const Findings&) {});
    database.check();
  });
}

}  // namespace vmroam
