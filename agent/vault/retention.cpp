#include "agent/vault/retention.hpp"

namespace vmroam::vault {
namespace {

using Points = std::vector<const SurveyedPoint*>;

void keep_of_one_vm(const Points& points, const Needs& needs, std::set<PointKey>& kept) {
  std::set<WallTime> times;
  for (const SurveyedPoint* point : points) times.insert(point->head.time);
  times = needs.keep.kept(times);
  const std::set<PointKey> tips = tips_among(points);
  const auto term = needs.terms.find(points.front()->vm);
  const SurveyedPoint* newest = nullptr;
  for (const SurveyedPoint* point : points) {
    const auto ends_its_branch = [&](const PointKey& branch) {
      return branch.first == point->vm && branch.second.writer == point->head.id.writer &&
             branch.second.sequence >= point->head.id.sequence;
    };
    // Work that a takeover passed over may be nowhere else, and have no branch yet.
    const bool is_tip = tips.contains(point->key()) && std::ranges::none_of(needs.given_up, ends_its_branch);
    if (is_tip || times.contains(point->head.time)) kept.insert(point->key());
    if ((term == needs.terms.end() || point->mark().belongs_to(term->second)) &&
        (newest == nullptr || point->mark().newer_than(newest->mark())))
      newest = point;
  }
  if (newest != nullptr) kept.insert(newest->key());
}

}  // namespace

std::set<PointKey> tips_among(const Points& points) {
  std::set<PointKey> tips;
  for (const SurveyedPoint* point : points) {
    const auto follows = [&](const SurveyedPoint* other) {
      return other->vm == point->vm && other->head.id.sequence > point->head.id.sequence &&
             other->head.may_descend_from(point->head.id);
    };
    if (std::none_of(points.rbegin(), points.rend(), follows)) tips.insert(point->key());
  }
  return tips;
}

std::set<PointKey> points_to_keep(const Survey& survey, const Needs& needs) {
  std::set<PointKey> kept;
  std::map<std::pair<VmId, bool>, Points> groups;
  for (const SurveyedPoint* point : survey.best_points()) {
    if (needs.named.contains(point->key()) || (!needs.terms.contains(point->vm) && !needs.deleted.contains(point->vm)))
      kept.insert(point->key());
    // A point that lacks blocks must not push a whole one out. Nor may it go for that lack, which may be the store's
    // passing fault.
    groups[{point->vm, false}].push_back(point);
    if (point->is_whole()) groups[{point->vm, true}].push_back(point);
  }
  for (const auto& [group, points] : groups) keep_of_one_vm(points, needs, kept);
  return kept;
}

std::vector<ObjectName> superseded_points(const Survey& survey, const Needs& needs, const SurveyedPoint& by) {
  std::vector<ObjectName> names;
  for (const auto& [id, point] : survey.points) {
    if (point.vm != by.vm || point.is_lasting) continue;
    if (point.head.id == by.head.id ? by.is_lasting
                                    : by.head.descends_from(point.head.id) && !needs.named.contains(point.key()))
      names.push_back(point.name);
  }
  return names;
}

}  // namespace vmroam::vault
