// The directory: a member that hears everything, holds no blocks and decides only who may join. It lives on the loop.
#pragma once

#include "common/link/gossip.hpp"
#include "directory-server/block_maps.hpp"
#include "directory-server/invitations.hpp"

namespace vmroam {

// Returns the tables of directory.db.
Schema directory_schema();

struct Directory {
  // Opens the databases in `data_directory`, and starts to serve and relay.
  Directory(Loop& loop, FileSystem& files, Transport& transport, const std::string& data_directory,
            const Identity& identity);

  RecordDatabase database;
  Catalog catalog;
  Mesh mesh;
  Gossip gossip;
  Invitations invitations;
  BlockMaps block_maps;
};

}  // namespace vmroam
