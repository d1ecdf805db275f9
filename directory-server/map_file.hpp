// The file maps.db: the latest checkpoint of each VM. The agents have all of it too, so a file that is damaged is begun
// anew. One thread at a time uses it.
//
// A map is a series of differences. A save adds one, and writes the map anew only when the series has grown to twice
// that size.
#pragma once

#include <map>

#include "common/db/database.hpp"
#include "common/model/checkpoint.hpp"

namespace vmroam {

class MapFile {
 public:
  using Checkpoints = std::map<VmId, CheckpointPtr>;

  // Opens the file, and throws if it is of a newer version.
  MapFile(FileSystem& files, std::string path, Salvage salvage = Salvage::no);

  // Returns its checkpoints, or none if they cannot be read. Call it before any save. It blocks.
  Checkpoints load();
  // Replaces all checkpoints, in one lazy transaction. It blocks.
  void save(const Checkpoints& checkpoints);

 private:
  // What the file has of one VM.
  struct Series {
    CheckpointPtr checkpoint;
    uint64_t parts = 0;
    uint64_t extents = 0;  // Each part counts as a few more than it has.
    uint64_t checksum = 0;
  };

  void open(Salvage salvage = Salvage::no);
  void begin_anew(const Error& damage);
  Checkpoints read();
  Series read_series(VmId vm, Checkpoint checkpoint);
  void write(const Checkpoints& checkpoints);
  Series extend(VmId vm, Series series, const CheckpointPtr& checkpoint);

  FileSystem& files_;
  const std::string path_;
  std::optional<Database> database_;
  std::map<VmId, Series> saved_;
};

}  // namespace vmroam
