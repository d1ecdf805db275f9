#include "agent/vault/surveyor.hpp"

#include "policies/holders.hpp"

namespace vmroam::vault {
namespace {

// A list of packs costs as much as a dozen gets.
constexpr size_t kMaxPacksProbed = 8;

uint64_t bytes_listed(const Listing& listed, const ObjectName& name) {
  return listed.contains(name) ? listed.at(name) : 0;
}

class Surveyor {
 public:
  Surveyor(Objects& objects, Survey survey) : objects_(objects), survey_(std::move(survey)) {}

  SurveyPtr follow(const Listing& log, bool is_thorough) {
    is_thorough_ = is_thorough;
    if (is_thorough_ || std::exchange(survey_.key_count, objects_.key_count()) != survey_.key_count) {
      is_thorough_ = is_thorough_ || !survey_.unreadable.empty();
      survey_.key_count = objects_.key_count();
      for (const auto& [name, error] : std::exchange(survey_.unreadable, {})) {
        forget(name);
        survey_.log.erase(name);
      }
    }
    const Listing before = std::exchange(survey_.log, log);
    for (const auto& [name, size_bytes] : before) {
      if (!log.contains(name) || log.at(name) != size_bytes) forget(name);
    }
    for (const auto& [name, size_bytes] : log) {
      if (!before.contains(name) || before.at(name) != size_bytes) read(name);
    }
    survey_.doomed.clear();
    for (const auto& [id, notice] : survey_.notices) survey_.doomed.insert(notice.doomed.begin(), notice.doomed.end());
    const bool must_list = is_thorough_ || has_lost_an_index() || !add_new_packs();
    if (must_list) locate_all();
    judge_points();
    if (!must_list && follow_unindexed_packs()) judge_points();
    return finish();
  }

  SurveyPtr doom(const std::set<ObjectName>& doomed) {
    survey_.doomed.insert(doomed.begin(), doomed.end());
    for (SurveyedPack& each : survey_.packs) each.is_doomed = is_doomed(*each.pack);
    judges_all_ = true;
    judge_points();
    return finish();
  }

 private:
  // Runs `work`, and notes the object as unreadable if what it holds is to blame for a failure.
  bool can_read(const ObjectName& name, const Task& work) {
    const Outcome error = attempt(work);
    if (error && !is_about_contents(*error)) throw Error(*error);
    if (error) survey_.unreadable.insert_or_assign(name, *error);
    return !error;
  }

  void forget(const ObjectName& name) {
    survey_.unreadable.erase(name);
    if (name.kind == Kind::claim) survey_.claims.erase(name.id);
    if (name.kind == Kind::notice && survey_.notices.erase(name.id) != 0) is_thorough_ = true;
    if (const auto index = survey_.indexes.find(name.id); name.kind == Kind::index && index != survey_.indexes.end()) {
      of_lost_indexes_.insert(index->second.begin(), index->second.end());
      survey_.indexes.erase(index);
    }
    if (const auto point = survey_.points.find(name.id);
        name.kind == Kind::checkpoint && point != survey_.points.end()) {
      judges_all_ = judges_all_ || point->second.is_lasting;
      survey_.points.erase(point);
    }
  }

  void read(const ObjectName& name) {
    if (name.kind == Kind::entry || name.kind == Kind::vault) return;
    // Packs are deleted only under a notice, and another notice takes its place.
    is_thorough_ = is_thorough_ || name.kind == Kind::notice;
    const bool is_readable = can_read(name, [&] {
      const std::optional<std::string> bytes = objects_.read(name, survey_.log.at(name));
      if (!bytes) {
        survey_.log.erase(name);
        is_thorough_ = is_thorough_ || name.kind == Kind::index;
      } else if (name.kind == Kind::checkpoint) {
        survey_.points[name.id] = {decode_point(*bytes, [](const Piece&) {}), name};
        new_points_.insert(name.id);
      } else if (name.kind == Kind::claim) {
        survey_.claims[name.id] = Claim::decode(*bytes);
      } else if (name.kind == Kind::notice) {
        survey_.notices[name.id] = Notice::decode(*bytes);
      } else {
        std::vector<PackIndex> indexes = decode_indexes(*bytes);
        std::vector<ObjectId>& packs = survey_.indexes[name.id];
        std::ranges::transform(indexes, std::back_inserter(packs), &PackIndex::pack);
        if (!is_thorough_) std::ranges::move(indexes, std::back_inserter(new_indexes_));
      }
    });
    is_thorough_ = is_thorough_ || (!is_readable && name.kind == Kind::index);
  }

  bool is_doomed(const Pack& pack) const {
    return survey_.doomed.contains(pack.name()) || survey_.doomed.contains(pack.holder_name());
  }

  const Listing& list_packs() { return listed_.emplace(objects_.list_packs()); }

  std::set<ObjectId> known_packs() const {
    std::set<ObjectId> ids;
    for (const SurveyedPack& each : survey_.packs) ids.insert(each.pack->id);
    return ids;
  }

  // Merging indexes loses no pack, so this is a store that has gone back in time.
  bool has_lost_an_index() {
    if (of_lost_indexes_.empty()) return false;
    for (const auto& [id, packs] : survey_.indexes) {
      for (const ObjectId pack : packs) of_lost_indexes_.erase(pack);
    }
    return std::ranges::any_of(survey_.packs,
                               [&](const SurveyedPack& each) { return of_lost_indexes_.contains(each.pack->id); });
  }

  // An index may have been written long after its packs, by a machine that slept. So it proves nothing of them. Returns
  // false if the packs should be listed.
  bool add_new_packs() {
    std::set<ObjectId> known = new_indexes_.empty() ? std::set<ObjectId>() : known_packs();
    for (const PackIndex& index : new_indexes_)
      std::erase_if(survey_.unindexed, [&](const PackIndex& loose) { return loose.pack == index.pack; });
    std::erase_if(new_indexes_, [&](const PackIndex& index) { return !known.insert(index.pack).second; });
    if (new_indexes_.size() > kMaxPacksProbed) return false;
    return std::ranges::all_of(new_indexes_, [&](const PackIndex& index) {
      const ObjectName name{Kind::pack, index.pack};
      if (survey_.doomed.contains(name) || index.pack_bytes == 0) return false;
      const std::optional<Bytes> last_byte = objects_.get(name, index.pack_bytes - 1, 1);
      return last_byte && !last_byte->empty() && can_read(name, [&] { add_pack(index, index.pack_bytes); });
    });
  }

  std::set<uint32_t> damaged_frames_of(const Pack& pack, uint64_t listed_bytes) {
    if (pack.is_overlay()) listed_bytes = bytes_listed(listed_ ? *listed_ : list_packs(), pack.holder_name());
    std::set<uint32_t> frames;
    for (const auto& [id, notice] : survey_.notices) {
      if (const auto found = notice.damaged.find(pack.holder); found != notice.damaged.end())
        frames.insert(found->second.begin(), found->second.end());
    }
    for (uint32_t frame = pack.frames(); frame > 0 && pack.frame(frame - 1).end_offset > listed_bytes; --frame)
      frames.insert(frame - 1);
    return frames;
  }

  bool is_as_listed(const SurveyedPack& each, const Listing& listed) {
    const auto found = listed.find(each.pack->name());
    return found != listed.end() && damaged_frames_of(*each.pack, found->second) == each.damaged_frames;
  }

  // The locations are most of a survey's memory. So they are changed as little as can be, and share the rest with the
  // last survey: the packs at the end fill the places of those that go.
  void drop_changed_packs(const Listing& listed) {
    constexpr uint32_t kDropped = UINT32_MAX;
    std::vector<SurveyedPack>& packs = survey_.packs;
    std::vector<uint32_t> places(packs.size());
    for (uint32_t index = 0; index < packs.size(); ++index) {
      SurveyedPack& each = packs[index];
      const bool stays = is_as_listed(each, listed);
      places[index] = stays ? index : kDropped;
      const bool was_doomed = std::exchange(each.is_doomed, is_doomed(*each.pack));
      seeks_copies_ = was_doomed != each.is_doomed || !stays || seeks_copies_;
    }
    const size_t left = packs.size() - static_cast<size_t>(std::ranges::count(places, kDropped));
    for (size_t hole = 0, last = left; hole < left; ++hole) {
      if (places[hole] != kDropped) continue;
      while (places[last] == kDropped) ++last;
      places[last] = static_cast<uint32_t>(hole);
      packs[hole] = std::move(packs[last++]);
    }
    packs.resize(left);
    for (uint32_t index = 0; index < left; ++index) kept_packs_[packs[index].pack->id] = index;
    if (left == places.size()) return;
    Locations(survey_.locations).visit_all([&](const Locations::Entry& entry) {
      const uint32_t place = places[entry.value.pack];
      if (place != entry.value.pack) survey_.locations.erase(entry.range, entry.space);
      if (place != entry.value.pack && place != kDropped)
        survey_.locations.assign(entry.range, {place, entry.value.sector}, entry.space);
    });
  }

  void locate_all() {
    new_indexes_.clear();
    survey_.unindexed.clear();
    std::erase_if(survey_.unreadable, [](const auto& entry) { return entry.first.kind == Kind::pack; });
    judges_all_ = true;
    Listing unplaced = list_packs();
    drop_changed_packs(unplaced);
    for (const auto& [id, packs] : survey_.indexes) {
      const ObjectName name{Kind::index, id};
      can_read(name, [&] {
        for (const PackIndex& index : decode_indexes(objects_.read(name, survey_.log.at(name)).value_or(""))) {
          const auto listed = unplaced.find({Kind::pack, index.pack});
          if (listed == unplaced.end()) continue;
          add_pack(index, listed->second);
          unplaced.erase(listed);
        }
      });
    }
    add_unindexed(unplaced);
  }

  // An upload that is cut short leaves packs that no index names, and the next one counts on them. Nothing in `log`
  // shows when those come or go. Returns whether any has.
  bool follow_unindexed_packs() {
    const auto lacks_blocks = [](const auto& entry) { return entry.second.has_safe_map && !entry.second.is_whole(); };
    if (survey_.unindexed.empty() && std::ranges::none_of(survey_.points, lacks_blocks)) return false;
    Listing unplaced = list_packs();
    for (const SurveyedPack& each : survey_.packs) {
      if (!is_as_listed(each, unplaced)) return locate_all(), true;
      unplaced.erase(each.pack->name());
    }
    for (const auto& [name, error] : survey_.unreadable) unplaced.erase(name);
    add_unindexed(unplaced);
    return !unplaced.empty();
  }

  void add_unindexed(const Listing& packs) {
    for (const auto& listed : packs) {
      can_read(listed.first, [&] {
        const std::optional<PackIndex> index = read_own_index(objects_, listed.first.id, listed.second);
        if (!index) return;
        add_pack(*index, listed.second);
        survey_.unindexed.push_back(*index);
      });
    }
  }

  void add_pack(const PackIndex& index, uint64_t listed_bytes) {
    const auto kept = kept_packs_.find(index.pack);
    if (kept != kept_packs_.end() && !seeks_copies_) return;
    const auto [pack, pieces] = index.decode();
    Location location{kept != kept_packs_.end() ? kept->second : static_cast<uint32_t>(survey_.packs.size()), 0};
    if (kept == kept_packs_.end()) survey_.packs.emplace_back();
    SurveyedPack& added =
        survey_.packs[location.pack] = {pack, is_doomed(*pack), damaged_frames_of(*pack, listed_bytes)};
    added.is_early = std::ranges::none_of(pieces, has_data, &Piece::version);
    const std::set<uint32_t>& damaged_frames = added.damaged_frames;
    for (Piece piece : pieces) {
      while (!piece.range.empty()) {
        const uint32_t frame = pack->frame_with(location.sector);
        const Sector room = damaged_frames.empty() ? kAddressEnd : pack->frame(frame).end_sector - location.sector;
        const Piece part{piece.version, piece.range.clipped_to({0, piece.range.start + room})};
        damaged_frames.contains(frame) ? append_piece(added.damaged, part) : locate(part, location, added.is_doomed);
        location = location.advanced(part.range.sectors());
        piece.range.start = part.range.end;
      }
    }
    has_new_blocks_ = true;
  }

  // The first copy stays, unless only the new one is safe.
  void locate(const Piece& piece, Location location, bool is_doomed) {
    std::vector<SectorRange> ranges;
    const auto note = [&](SectorRange range) { ranges.push_back(range); };
    is_doomed ? survey_.visit_missing(piece, note) : survey_.visit_unsafe(piece, note);
    for (const SectorRange& range : ranges)
      survey_.locations.assign(range, location.advanced(range.start - piece.range.start), piece.version);
  }

  void judge_points() {
    std::vector<SurveyedPoint*> in_order;
    survey_.points_by_key.clear();
    for (auto& [id, point] : survey_.points) {
      survey_.points_by_key.emplace(point.key(), id);
      in_order.push_back(&point);
    }
    std::ranges::stable_sort(in_order, {},
                             [](const SurveyedPoint* point) { return std::pair(point->vm, point->head.id.sequence); });
    for (SurveyedPoint* point : in_order) {
      const bool may_have_gained = !point->is_safe && (has_new_blocks_ || !new_points_.empty()) &&
                                   !(point->is_whole() && survey_.doomed.contains(point->name));
      if (judges_all_ || may_have_gained || new_points_.contains(point->name.id)) judge(*point);
    }
  }

  SurveyPtr finish() {
    survey_.size_bytes = 0;
    for (const auto& [name, size_bytes] : survey_.log) survey_.size_bytes += size_bytes;
    for (const SurveyedPack& each : survey_.packs) survey_.size_bytes += each.pack->size_bytes;
    return std::make_shared<const Survey>(std::move(survey_));
  }

  // Its base must have been judged.
  void judge(SurveyedPoint& point) {
    point = {static_cast<const Point&>(point), point.name};
    const SurveyedPoint* base = survey_.base_of(point);
    if (point.base && (base == nullptr || !base->has_map)) return;
    point.has_map = true;
    PieceSet damaged;
    for (const SurveyedPack& each : survey_.packs) {
      for (const Piece& piece : each.damaged) damaged.assign(piece.range, {}, piece.version);
    }
    LargestGaps safe(kMaxReportedRanges);
    bool is_any_unsafe = false;
    const auto note_missing = [&](const Piece& piece) {
      point.missing_bytes += piece.range.bytes();
      damaged.visit(piece.range, piece.version, [&](const PieceSet::Entry& entry) {
        if (point.damaged.size() < kMaxReportedRanges) point.damaged.push_back(entry.range);
      });
    };
    const auto examine = [&](const Piece& piece) {
      survey_.visit_unsafe(piece, [&](SectorRange range) {
        is_any_unsafe = true;
        safe.add(range);
        survey_.visit_missing({piece.version, range}, [&](SectorRange gap) { note_missing({piece.version, gap}); });
      });
    };
    const Outcome error = attempt([&] {
      survey_.visit_map(objects_, point, base != nullptr && base->is_safe ? base->head.id.sequence : 0, examine);
    });
    if (error && !is_about_contents(*error) && error->system_error() != ENOENT) throw Error(*error);
    if (error && is_about_contents(*error)) survey_.unreadable.insert_or_assign(point.name, *error);
    point.has_map = !error;
    point.has_safe_map = !error && !survey_.doomed.contains(point.name) && (base == nullptr || base->has_safe_map);
    point.is_safe = point.has_safe_map && !is_any_unsafe;
    if (point.has_safe_map && !point.is_safe) point.have = safe.finish();
  }

  Objects& objects_;
  Survey survey_;
  std::optional<Listing> listed_;  // These are the packs, if they have been listed for this survey.
  bool is_thorough_ = false;
  bool judges_all_ = false;
  bool has_new_blocks_ = false;
  bool seeks_copies_ = false;  // A pack has gone or is doomed, and those that stay may have its blocks too.
  std::map<ObjectId, uint32_t> kept_packs_;
  std::set<ObjectId> new_points_;
  std::set<ObjectId> of_lost_indexes_;
  std::vector<PackIndex> new_indexes_;
};

bool lacks_a_pack(Objects& objects, const Survey& survey) {
  const Listing listed = objects.list_packs();
  return std::ranges::any_of(survey.packs, [&](const SurveyedPack& each) {
    const auto found = listed.find(each.pack->name());
    const bool is_short =
        found != listed.end() && (found->second < each.pack->size_bytes || !listed.contains(each.pack->holder_name()));
    return found == listed.end() || (is_short && each.damaged.empty());
  });
}

}  // namespace

SurveyPtr resurvey(Objects& objects, const SurveyPtr& last, const Listing& log, Depth depth) {
  const bool is_thorough =
      !last || depth == Depth::thorough || (depth == Depth::counted && lacks_a_pack(objects, *last));
  if (!is_thorough && log == last->log && objects.key_count() == last->key_count) return last;
  SurveyPtr survey = Surveyor(objects, last ? *last : Survey()).follow(log, is_thorough);
  objects.keep_copies_of(survey->log);
  return survey;
}

SurveyPtr with_doomed(Objects& objects, const Survey& survey, const std::set<ObjectName>& doomed) {
  return Surveyor(objects, survey).doom(doomed);
}

}  // namespace vmroam::vault
