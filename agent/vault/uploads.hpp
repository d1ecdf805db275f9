// Puts a checkpoint into a vault. It blocks.
//
// The point goes first, which tells collectors what is needed. Then go the blocks that no safe pack has. Only a survey
// after that says that the point is safe: a collector that it does not show has yet to look, and will see the point.
#pragma once

#include "agent/vault/early_pages.hpp"

namespace vmroam::vault {

struct Upload {
  VmId vm = VmId::none;
  std::string vm_name;
  CheckpointPtr checkpoint;
  bool is_lasting = false;
  std::vector<SectorRange> used{};            // The guest's saved memory may have copies of these parts of its disks.
  bool is_partial = false;                    // Another machine is to add what this one lacks.
  std::shared_ptr<const EarlyPages> early{};  // These may be pages of the saved memory.
};

// Does what Session::look() does, but another machine may have merged or superseded what was written.
SurveyPtr look_after(Session& session, const std::optional<ObjectName>& written, Depth depth = Depth::usual);
// Stores the point, unless one that will do is there. Returns its name if it did.
std::optional<ObjectName> announce(Objects& objects, const Survey& survey, const Upload& upload);
// Returns once the checkpoint is safe in the vault. Throws if it lacks blocks that are neither there nor in `store`,
// unless the upload is partial.
void upload(Session& session, Store& store, const Upload& upload);
// Merges the small indexes if there are many, so that the list of `log` stays short, or if some pack has no index. With
// `is_thorough` it also does so to leave out the packs that have gone.
void merge_indexes(Session& session, const Survey& survey, bool is_thorough);

}  // namespace vmroam::vault
