#include "agent/core.hpp"

#include "agent/mobility/lost_store.hpp"

namespace vmroam {

Schema agent_schema() {
  return {2, std::string(Catalog::kSchema) + Links::kSchema + UsageLog::kSchema + Runs::kSchema + LastHeard::kSchema,
          LastHeard::kSchema};
}

Core::Core(SharedLoop& loop, FileSystem& files, Transport& transport, const std::string& data_directory,
           const Identity& identity, Config initial_config, const CoreLimits& limits, VaultHost* vault_host,
           Task restart)
    : config(std::move(initial_config)),
      reserve(files, data_directory, limits.reserve_bytes),
      database(files, data_directory + "/agent.db", agent_schema()),
      catalog(loop, database, identity),
      mesh(loop, transport, catalog),
      gossip(loop, mesh, catalog),
      last_heard(loop, database, catalog, mesh),
      store(files, data_directory + "/store",
            {identity.self.id, loop.random(), loop.wall_time(), limits.segment_bytes, &reserve,
             last_reported_epoch(catalog), Salvage::no, std::move(restart)}),
      hashes(files, data_directory + "/store/hashes", store.log()),
      links(loop, database, catalog, mesh),
      bulk_messages(loop, mesh, links),
      channels(loop, catalog, mesh, bulk_messages),
      block_server(loop, mesh, bulk_messages, store),
      maps(loop, mesh, catalog, std::bind_front(&Replication::map_to_offer, &replication),
           std::bind_front(&Store::checkpoints, &store)),
      peers(loop, catalog, mesh, maps, links, bulk_messages, store, hashes),
      vaults(loop, files, vault_host, data_directory, identity, catalog, mesh, links),
      vault_source(loop, catalog, store, vaults),
      fetcher(loop, store, peers),
      replication({loop, config, database, catalog, mesh, maps, links, fetcher, store, limits.retention}),
      vault_uploads(loop, config, catalog, mesh, links, store, replication, vaults),
      locator(catalog, mesh, last_heard, store, fetcher, replication, vaults),
      deliveries(catalog, mesh, links, replication),
      upkeep(loop, links, store, hashes, reserve, limits.retention),
      runs(loop, database, catalog, store, replication, exports),
      views(loop, catalog, store, replication, exports),
      parking(loop, catalog, store, replication, runs, vaults),
      handover(loop, catalog, mesh, links, store, replication, runs, vaults, parking),
      phases(catalog, mesh, replication, runs, handover),
      takeover(catalog, handover, fetcher, store, replication, views),
      amendments(catalog, mesh, store, replication, runs, handover),
      fast_forward(loop, catalog, store, replication, runs, handover),
      final_sync(loop, catalog, mesh, gossip, links, store, replication, handover, vaults, vault_uploads),
      eviction(loop, config, catalog, mesh, links, store, replication),
      trash(loop, limits.retention, catalog, store, replication),
      scrub(loop, config, store, replication) {
  fetcher.add_source(vault_source);
  replication.sync_asked.connect(std::bind_front(&Gossip::attend, &gossip));
  end_terms_of_lost_store(catalog, store);
  scrub.pass_began.connect([this] {
    upkeep.check_index([](const Outcome&, const Findings&) {});
    database.check();
  });
}

}  // namespace vmroam
