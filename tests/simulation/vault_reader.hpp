// Reads what a vault really holds at one instant, with no memory of it and no machine's word for it.
#pragma once

#include "agent/vault/surveyor.hpp"
#include "agent/vault_links/record.hpp"
#include "tests/simulation/model_store.hpp"
#include "tests/support/disk_model.hpp"

namespace vmroam::testing {

class VaultReader {
 public:
  VaultReader(World& world, ModelStore& store, const VaultRecord& record);

  const vault::Survey& survey() const { return *survey_; }
  // Returns the checkpoint of a point that has its map.
  CheckpointPtr load(const vault::SurveyedPoint& point) { return survey_->load(objects_, point); }
  // Returns what the packs hold of the first sectors of a checkpoint, with kUnknown for what they lack.
  DiskModel::Stamps read(const Checkpoint& checkpoint, Sector sectors);
  // Returns one sector of a version, or nothing if the packs lack it.
  ByteView read(const Version& version, Sector sector);

 private:
  SimulatedLoop loop_;
  vault::Requests requests_;
  vault::Objects objects_;
  vault::SurveyPtr survey_;
  std::map<std::pair<uint32_t, uint32_t>, Bytes> frames_;  // They are by pack and frame.
};

}  // namespace vmroam::testing
