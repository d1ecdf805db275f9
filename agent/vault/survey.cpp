#include "agent/vault/survey.hpp"

#include "agent/vault/vault.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam::vault {

std::string Notice::encode() const {
  wire::VaultNotice stored;
  stored.set_time_ms(time.time_since_epoch().count());
  for (const ObjectName& name : doomed) {
    wire::VaultNotice::Doomed& added = *stored.add_doomed();
    added.set_kind(number(name.kind));
    added.set_id(number(name.id));
  }
  for (const auto& [pack, frames] : damaged) {
    wire::VaultNotice::Damaged& added = *stored.add_damaged();
    added.set_pack(number(pack));
    added.mutable_frames()->Add(frames.begin(), frames.end());
  }
  return stored.SerializeAsString();
}

Notice Notice::decode(std::string_view bytes) {
  const auto stored = parse<wire::VaultNotice>(bytes, "a notice");
  Notice notice{decode_time(stored.time_ms())};
  for (const wire::VaultNotice::Doomed& each : stored.doomed()) {
    if (each.kind() > number(Kind::checkpoint)) fail_damaged("a notice is malformed");
    notice.doomed.insert({Kind{each.kind()}, ObjectId{each.id()}});
  }
  for (const wire::VaultNotice::Damaged& each : stored.damaged())
    notice.damaged[ObjectId{each.pack()}].insert(each.frames().begin(), each.frames().end());
  return notice;
}

std::string Claim::encode() const {
  wire::VaultClaim stored;
  stored.set_vm(number(vm));
  vmroam::encode(term, stored.mutable_term());
  stored.set_machine(number(machine));
  stored.set_time_ms(time.time_since_epoch().count());
  return stored.SerializeAsString();
}

Claim Claim::decode(std::string_view bytes) {
  const auto stored = parse<wire::VaultClaim>(bytes, "a claim");
  Claim claim{VmId{stored.vm()}, {}, MachineId{stored.machine()}, decode_time(stored.time_ms())};
  if (attempt([&] { claim.term = vmroam::decode(stored.term()); })) fail_damaged("a claim is malformed");
  return claim;
}

const SurveyedPoint* Survey::find(const PointKey& key, bool must_last) const {
  const auto worth = [](const SurveyedPoint& point) {
    return std::tuple(point.is_safe, point.has_safe_map, point.has_map, point.is_lasting, point.name);
  };
  const SurveyedPoint* best = nullptr;
  for (auto [it, end] = points_by_key.equal_range(key); it != end; ++it) {
    const SurveyedPoint& point = points.at(it->second);
    if ((point.is_lasting || !must_last) && (best == nullptr || worth(point) > worth(*best))) best = &point;
  }
  return best;
}

std::vector<const SurveyedPoint*> Survey::best_points() const {
  std::vector<const SurveyedPoint*> best;
  for (const auto& [id, point] : points) {
    if (point.has_map && find(point.key()) == &point) best.push_back(&point);
  }
  std::ranges::sort(best, {}, [](const SurveyedPoint* point) {
    return std::tuple(point->vm, point->head.id.sequence, point->head.id.writer);
  });
  return best;
}

const SurveyedPoint* Survey::base_for(VmId vm, const Checkpoint& checkpoint) const {
  const SurveyedPoint* base = nullptr;
  for (const SurveyedPoint* point : best_points()) {
    if (point->vm == vm && point->is_lasting && point->is_safe && point->head.id.sequence < checkpoint.id.sequence &&
        checkpoint.extends(point->head.id))
      base = point;
  }
  return base;
}

void Survey::visit_map(Objects& objects, const SurveyedPoint& point, uint64_t after, const VisitPiece& visit) const {
  const auto visit_own = [&](const SurveyedPoint& link, const VisitPiece& take) {
    const std::optional<std::string> bytes = objects.read(link.name, log.at(link.name));
    if (!bytes) throw Error(Failure::failed, "a checkpoint has just been removed from the vault. Try again.", ENOENT);
    decode_point(*bytes, [&](const Piece& piece) { piece.version.sequence > after ? take(piece) : void(); });
  };
  std::vector<const SurveyedPoint*> chain{&point};
  while (chain.back()->base.sequence > after) {
    chain.push_back(base_of(*chain.back()));
    invariant(chain.back() != nullptr, "only a point with its bases is read");
  }
  ExtentMap changes;
  for (auto link = std::next(chain.rbegin()); link != chain.rend(); ++link)
    visit_own(**link, [&](const Piece& piece) { changes.assign(piece.range, piece.version); });

  Sector next = 0;
  // Passes on the changes that begin before `piece` ends, and what they leave of it.
  const auto merge = [&](const Piece& piece) {
    const auto visit_up_to = [&](Sector end) {
      const SectorRange left = piece.range.clipped_to({next, std::max(next, end)});
      if (!left.empty()) visit({piece.version, left});
      next = std::max(next, end);
    };
    changes.visit_from({}, next, [&](const Extent& change) {
      if (change.range.start >= piece.range.end) return false;
      visit_up_to(change.range.start);
      visit({change.value, change.range});
      next = change.range.end;
      return true;
    });
    visit_up_to(piece.range.end);
  };
  visit_own(*chain.back(), merge);
  merge({{}, {kAddressEnd, kAddressEnd}});
}

CheckpointPtr Survey::load(Objects& objects, const SurveyedPoint& point,
                           const std::vector<CheckpointPtr>& bases) const {
  invariant(point.has_map, "only a point with its bases is loaded");
  const Checkpoint* start = nullptr;
  for (const CheckpointPtr& base : bases) {
    if (base && point.head.extends(base->id) && (start == nullptr || base->id.sequence > start->id.sequence))
      start = base.get();
  }
  Checkpoint checkpoint = point.head;
  if (start != nullptr) checkpoint.map = start->map;
  if (start == nullptr || start->id != point.head.id) {
    visit_map(objects, point, start != nullptr ? start->id.sequence : 0,
              [&](const Piece& piece) { checkpoint.map.assign(piece.range, piece.version); });
  }
  return std::make_shared<const Checkpoint>(std::move(checkpoint));
}

}  // namespace vmroam::vault
