// Decides which points of a vault stay. Safe on any thread.
#pragma once

#include "agent/vault/survey.hpp"
#include "policies/backups.hpp"

namespace vmroam::vault {

// What the fleet's records say.
struct Needs {
  KeepRule keep;
  std::map<VmId, Term> terms;  // These are of the VMs that exist.
  std::set<VmId> deleted;
  std::set<PointKey> named;        // Snapshots, branches, what is parked, and what any machine is reading.
  std::vector<PointKey> given_up;  // These are the branches that were deleted.
  std::set<ObjectId> early{};      // These packs have pages of the guests that run on this machine.
};

// Returns the points that no other descends from, among `points`.
std::set<PointKey> tips_among(const std::vector<const SurveyedPoint*>& points);
// Returns the checkpoints that must stay.
std::set<PointKey> points_to_keep(const Survey& survey, const Needs& needs);
// Returns the objects that a safe point has made needless, and that may go with no notice since none is a base.
std::vector<ObjectName> superseded_points(const Survey& survey, const Needs& needs, const SurveyedPoint& by);

}  // namespace vmroam::vault
