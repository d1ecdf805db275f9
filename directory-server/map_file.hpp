// The file  maps.db: the latest checkpoint of each VM. The agents have all of it too, so a file that is damaged is
// begun anew. One thread at a time uses it.
#pragma once

#include <map>

#include "common/db/page_table.hpp"
#include "common/model/checkpoint.hpp"

namespace vmroam {

class MapFile {
 public:
  using Checkpoints = std::map<VmId, CheckpointPtr>;

  MapFile(FileSystem& files, std::string path) : files_(files), path_(std::move(path)) {}

  // Opens the file and returns its checkpoints, or none if it was damaged. Call it once, before any save.
  Checkpoints load(Salvage salvage = Salvage::no);
  // Replaces all checkpoints, in one lazy transaction. It blocks.
  void save(const Checkpoints& checkpoints);

 private:
  void open(Salvage salvage = Salvage::no);
  void begin_anew(const Error& damage);
  Checkpoints read(Salvage salvage);
  void write(const Checkpoints& checkpoints);

  FileSystem& files_;
  const std::string path_;
  std::optional<Database> database_;
  std::optional<PageTable<ExtentMap>> pages_;
};

}  // namespace vmroam
